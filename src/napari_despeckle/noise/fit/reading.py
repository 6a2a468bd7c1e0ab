"""What a survey of nodes says: which of them to trust, and whether one law holds.

The limits were set between two groups of images. Photographs under even speckle of 1 to 100 looks,
and clean ones, must come out even. Twenty real B-modes and simulated panes must not.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from napari_despeckle.noise.fit.curve_fit import fit_curve, weighted_quantile
from napari_despeckle.noise.fit.node_fit import Survey
from napari_despeckle.noise.fit.patches import ENOUGH_PATCHES, Patches
from napari_despeckle.numerics.compiled import Array

# Nodes hold the same noise if their traits are this near, and another if this many times as far.
_SAME, _OTHER = np.array([0.2, 0.25, 0.25, 0.25, 0.15]), 1.3
# Plain speckle scatters less than this, in a fair share of quiet patches.
_PLAIN_SCATTER, _PLAIN_QUIET = 1.5, 0.15
# The spectrum's misfit that speckle reaches, upright and at full tilt.
_MISFIT, _TILTED_MISFIT = 0.035, 0.08
# More white noise than this on a coarse grain is mostly fine speckle on a scene.
_MUCH_WHITE, _SCENE_GRAIN = 0.15, 7.0
# The median scatter of a scan. Scanners' processing takes away the dark tail that a photograph's
# shadows have, so without one more is allowed.
_SCAN_SCATTER, _PROCESSED_SCATTER, _DARK_TAIL, _BRIGHT_TAIL = 3.0, 5.0, -0.1, 0.15
# No speckle is as skewed as print is, and no scan's as linear speckle of a few looks.
_DARKEST_TAIL, _LINEAR_TAIL = -1.3, 0.65
_POOR_SCATTER, _CLEAR_BEND = 2.6, 0.4
_TURNED, _COARSE = 0.3, 2.0
# Shares of the frame.
_A_PANE, _UNDER_WHITE, _SOME_WEAKER, _SOME_TURNED, _MOST, _FEW = 0.08, 0.2, 0.04, 0.15, 0.45, 0.25
# A node counts from this share of a full one's support, and is trusted up to this many times the
# scatter of the calm nodes.
_LEAST_SUPPORT, _OVER_CALM = 0.15, 1.2
# Quantiles: of full nodes, calm nodes, the patches that are shown, and the wider grains.
_FULL, _CALM, _SHOWN, _WIDER = 0.8, 0.3, 0.7, 0.75


@dataclass(frozen=True)
class Reading:
    """A survey's nodes, with a curve of log deviation by grey level taken out."""

    survey: Survey
    knots: Array
    curve: Array

    @classmethod
    def of(cls, survey: Survey | None) -> "Reading | None":
        return None if survey is None else cls(survey, np.arange(2.0), np.zeros(2))

    @cached_property
    def bent(self) -> "Reading":
        """With the curve that fits."""
        return Reading(self.survey, *fit_curve(self.survey))

    @cached_property
    def bend(self) -> Array:
        """The curve at each patch."""
        return np.interp(self.survey.samples.level, self.knots, self.curve)

    @cached_property
    def skewness(self) -> float:
        """Of the speckle, to first order as it will be with the curve undone."""
        samples = self.survey.samples
        step = 1e-3 * np.ptp(self.knots) + 1e-30
        slope = (np.interp(samples.level + step, self.knots, self.curve) - self.bend) / step
        straight = samples.skewness - 3 * np.exp(samples.deviation) * slope
        return float(np.average(straight, weights=samples.weight * samples.area))

    @cached_property
    def _pooled(self) -> tuple[Array, Array]:
        samples, pool = self.survey.samples, self.survey.pool
        deviation = samples.deviation - self.bend
        middle = deviation.mean()
        moments = np.transpose([deviation - middle, (deviation - middle) ** 2])
        mean, square = pool.mean(moments, samples.weight * samples.area).T
        return mean + middle, np.sqrt(np.maximum(square - mean**2, 0))

    @cached_property
    def traits(self) -> Array:
        """A row for each node, as `NoiseField` has them, but with the deviation in its units."""
        nodes = self.survey.nodes
        widening = -np.log1p(-(nodes.tilt**2)) / 2
        sizes = (np.log(size) + widening for size in (nodes.down, nodes.across))
        return np.transpose([self._pooled[0], *sizes, nodes.tilt, nodes.white])

    @cached_property
    def scatter(self) -> Array:
        """How many times more the patches around a node differ than speckle alone would."""
        return self._pooled[1] / self.survey.nodes.chance

    @cached_property
    def _area(self) -> Array:
        support = self.survey.nodes.support
        full = np.quantile(support[support > 0], _FULL)
        return np.where(support > _LEAST_SUPPORT * full, np.minimum(support / full, 1), 0)

    @cached_property
    def _doubt(self) -> Array:
        """Above 1, the spectrum is not speckle's: that of a weave, or of speckle and a scene."""
        nodes = self.survey.nodes
        uneven = np.maximum(self.scatter / _PLAIN_SCATTER, 1) - 1
        wide = np.minimum(nodes.down, nodes.across) > _SCENE_GRAIN
        mixed = nodes.white / _MUCH_WHITE * np.where(wide, 2, np.minimum(np.sqrt(uneven), 2))
        return np.maximum(nodes.misfit / (_MISFIT + _TILTED_MISFIT * nodes.tilt**2), mixed)

    @cached_property
    def trust(self) -> Array:
        usual = max(_PLAIN_SCATTER, _OVER_CALM * weighted_quantile(self.scatter, self._area, _CALM))
        trust = self._area * self.survey.nodes.quiet
        return trust / (1 + (self.scatter / usual) ** 4) / (1 + self._doubt**4)

    @cached_property
    def typical(self) -> Array:
        return np.array([weighted_quantile(trait, self.trust, 0.5) for trait in self.traits.T])

    @property
    def boxes(self) -> Array:
        """Those of the patches that counted most."""
        samples = self.survey.samples
        trust = samples.weight * self.trust[self.survey.pool.node]
        return samples.boxes[trust >= np.quantile(trust, _SHOWN)]

    def _share(self, nodes: Any) -> float:
        return float(self._area @ nodes / self._area.sum())

    @cached_property
    def _departures(self) -> Array:
        """Of each node from the commonest noise, in units of what passes for the same."""
        alike = np.ones((len(self.traits),) * 2, bool)
        for trait in (self.traits / _SAME).T.astype(np.float32):
            alike &= abs(np.subtract.outer(trait, trait)) < 1
        members = alike[(alike @ self.trust).argmax()]
        return (self.traits - np.average(self.traits, 0, self.trust * members + 1e-30)) / _SAME

    @property
    def _agreeing(self) -> float:
        return self._share((abs(self._departures) < 1).all(axis=1))

    @cached_property
    def has_panes(self) -> bool:
        """Whether a fair part holds plain speckle that one Gamma law does not describe."""
        nodes = self.survey.nodes
        speckled = (nodes.quiet > _PLAIN_QUIET) & (self._doubt < 1)
        plain = speckled & (self.scatter < _PLAIN_SCATTER)
        other = (abs(self._departures) > _OTHER).any(axis=1) | (abs(nodes.tilt) > _TURNED)
        under_white = plain & (nodes.white > _MUCH_WHITE)
        weaker = speckled & (self._departures[:, 0] < -_OTHER)
        return (
            self._share(plain & other) > _A_PANE
            or self._share(under_white) > _UNDER_WHITE
            or min(self._share(plain & ~other), self._share(weaker)) > 2 * _A_PANE
        )

    @cached_property
    def usual_scatter(self) -> float:
        return float(weighted_quantile(self.bent.scatter, self._area, 0.5))

    @property
    def is_scan(self) -> bool:
        """Whether most of the frame is speckle, once its strength may follow the grey level."""
        if self.skewness < _DARKEST_TAIL:
            return False
        processed = self.skewness > _DARK_TAIL
        return self.usual_scatter < (_PROCESSED_SCATTER if processed else _SCAN_SCATTER)

    @cached_property
    def is_uneven_scan(self) -> bool:
        """Anatomy only adds to speckle, so weaker parts show that no one law holds."""
        uneven = (
            self._share(self._departures[:, 0] < -_OTHER) > _SOME_WEAKER
            or self.is_turned
            or self._agreeing < _MOST
            or self.skewness > _BRIGHT_TAIL
            or (self.skewness > _DARK_TAIL and np.ptp(self.bent.curve) > _CLEAR_BEND)
        )
        return bool(uneven) and self.is_scan

    @property
    def is_coarse(self) -> bool:
        widest = weighted_quantile(self.traits[:, 1:3].max(axis=1), self.trust, _WIDER)
        return bool(self.is_scan and np.exp(widest) > _COARSE)

    @property
    def has_bright_tail(self) -> bool:
        """Whether it is plain speckle, more skewed than a scanner's curve ever leaves it."""
        return self.skewness > _LINEAR_TAIL and self.usual_scatter < _PLAIN_SCATTER

    @property
    def is_turned(self) -> bool:
        return self._share(abs(self.survey.nodes.tilt) > _TURNED) > _SOME_TURNED

    def fits_badly(self, has_field: bool) -> bool:
        if self._share(self._doubt > 2) > _MOST:
            return True
        if has_field:
            return self.usual_scatter > _POOR_SCATTER and not self.has_panes
        return self._agreeing < _FEW

    def on_tissue(self, patches: Patches) -> Patches:
        alive = patches.deviations > self.survey.dead_below
        return patches[alive] if self.is_scan and alive.sum() >= ENOUGH_PATCHES else patches
