"""Fits the speckle's spectrum to the patches that hold nothing else.

A patch's DCT coefficients are nearly independent, and anatomy shows first in the lowest of them.
So the lowest choose the patches and the others are fitted: choosing does not bias the fit, as it
would if the quietest patches were taken.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import sqrt

import numpy as np
from scipy import fft

from napari_despeckle.noise import statistics
from napari_despeckle.numerics.compiled import Array

Held = tuple[float | None, float | None]

_GRAINS = np.geomspace(0.3, 11.3, 64) + 0.7
_PARTS = 5
_DETAIL_OVER_NOISE = 7
_LOW_BAND = 2.5 / 16
# Fitting a root of the power weighs the frequencies that hold the energy, yet hears the rest.
_ROOT = 0.4
_QUIET_LOW_BAND = 1.3
_LEAST_SHARE = 0.25
# Fitted so that the looks of photographs under simulated speckle come out unbiased. In scatters:
# the levels that agree, those that are kept, and the mode above the lowest twentieth.
_AGREEING, _KEPT, _ABOVE_LOWEST = 1.5, 2.8, 1.6
# From the same: the share of plain patches that makes theirs the typical level, and the power by
# which removing a patch's slope lowers its skewness.
_QUORUM, _UNEVEN_QUORUM, _SKEW_POWER = 0.45, 0.05, 0.75
# The quantile that `_ABOVE_LOWEST` starts from, and the one taken where detail drowns the noise.
_LOWEST, _LOWEST_IN_DETAIL = 0.05, 0.02
_FEWEST_CHOSEN = 8
# The fit starts from these.
_FIRST_GRAIN, _FIRST_LOOKS = 1.5, 4.0


@cache
def _axis_spectra(side: int) -> Array:
    """The variance of each DCT coefficient, by grain and by power of the correlation."""
    basis = fft.dct(np.eye(side), norm="ortho", axis=0)
    lags = abs(np.subtract.outer(np.arange(side), np.arange(side)))
    overlap = np.stack([np.sum((basis @ (lags == lag)) * basis, axis=1) for lag in range(side)])
    orders = np.arange(1, len(statistics.log_series(1)) + 1)[:, None]
    table = [statistics.correlation(g, np.arange(side)) ** orders @ overlap for g in _GRAINS]
    return np.maximum(table, 1e-9).astype(np.float32)


def _axis_spectrum(side: int, grain: float) -> Array:
    table, place = _axis_spectra(side), float(np.interp(grain, _GRAINS, np.arange(len(_GRAINS))))
    below = min(int(place), len(table) - 2)
    return table[below] + np.float32(place - below) * (table[below + 1] - table[below])


@dataclass(frozen=True)
class Fit:
    variance: float
    skewness: float
    grain: tuple[float, float]
    looks: float
    chosen: Array
    """The patches that hold speckle alone."""
    levels: Array
    """Each patch's own estimate of the variance."""
    scatter: float
    """The relative deviation of `levels` that chance alone gives."""

    @property
    def agreement(self) -> float:
        """The share of all patches whose level is the fitted one."""
        return float(np.mean(abs(np.log(self.levels / self.variance)) < _AGREEING * self.scatter))

    @property
    def faint(self) -> bool:
        """Whether the noise is far below the detail of most patches, as in a clean picture."""
        return bool(np.median(self.levels) > _DETAIL_OVER_NOISE * self.variance)


class PatchSpectra:
    """The power spectra of patches in which the noise is additive."""

    def __init__(self, patches: Array) -> None:
        count, self._side = patches.shape[:2]
        centred = patches - patches.mean(axis=(1, 2), keepdims=True, dtype=np.float64)
        self._unit = max(float(np.median(abs(centred).mean(axis=(1, 2)))), 1e-45)
        centred = np.clip(centred / self._unit, -1e9, 1e9).astype(np.float32)
        coefficients = fft.dctn(centred, axes=(1, 2), norm="ortho")
        self._power = np.square(coefficients).reshape(count, -1)
        radius = np.hypot(*np.indices((self._side, self._side))).ravel()
        self._fitted = radius > max(_LOW_BAND * self._side, 1)
        self._low = ~self._fitted & (radius > 0)
        coefficients[:, 0, 1] = coefficients[:, 1, 0] = 0
        level = fft.idctn(coefficients, axes=(1, 2), norm="ortho").reshape(count, -1)
        square = level * level
        self._second = square.mean(axis=1).astype(float)
        self._third = (square * level).mean(axis=1).astype(float)

    def fit(
        self,
        looks_of: Callable[[float, float], float],
        grain: Held = (None, None),
        *,
        rough: bool = False,
        uneven: bool = False,
    ) -> Fit:
        """`looks_of(variance, skewness)` shapes the spectrum, and a given grain is held.

        Where the speckle's strength varies, the fit finds the typical strength if much of the
        image looks like speckle, or if it is known to be `uneven`. Otherwise, and in a `rough`
        fit, it finds the least.
        """
        found, looks = (grain[0] or _FIRST_GRAIN, grain[1] or _FIRST_GRAIN), _FIRST_LOOKS
        for _ in range(2 if rough else 4):
            spectrum = self._spectrum(found, looks)
            levels, scatter = self._levels(spectrum, looks)
            chosen = self._choose(
                spectrum, levels, scatter, 1 if rough else _UNEVEN_QUORUM if uneven else _QUORUM
            )
            variance, skewness, found = self._measure(chosen, found, looks, grain)
            looks = looks_of(variance, skewness)
        return Fit(variance, skewness, found, looks, chosen, levels * self._unit**2, scatter)

    def errors(self, fit: Fit, grain: Held) -> Array:
        """Standard errors of variance, skewness and the two grains, from parts of the image."""
        members = np.flatnonzero(fit.chosen)
        if len(members) < _PARTS:
            return np.array([fit.variance, 1, *fit.grain])
        parts = np.array_split(members, _PARTS)
        figures = [np.hstack(self._measure(part, fit.grain, fit.looks, grain)) for part in parts]
        return np.std(figures, axis=0, ddof=1) / sqrt(_PARTS)

    def skewness(self, chosen: Array) -> float:
        """The median of some patches' own skewness."""
        return float(np.median(self._third[chosen] / (self._second[chosen] + 1e-30) ** 1.5))

    def _spectrum(self, grain: tuple[float, float], looks: float) -> Array:
        down, across = (_axis_spectrum(self._side, size) for size in grain)
        return ((down.T * statistics.log_series(looks)) @ across).ravel() + 1e-6

    def _levels(self, spectrum: Array, looks: float) -> tuple[Array, float]:
        shares = np.where(self._fitted, spectrum ** (2 * _ROOT), 0)
        shares /= shares.sum()
        # The kurtosis of log-speckle widens the scatter.
        scatter = sqrt((2 + statistics.KURTOSIS_BY_LOOKS / max(looks, 1)) * (shares @ shares))
        return self._weighted_power(shares / spectrum) + 1e-30, scatter

    def _weighted_power(self, weights: Array) -> Array:
        return np.einsum("pk,k->p", self._power, weights.astype(np.float32)).astype(float)

    def _choose(self, spectrum: Array, levels: Array, scatter: float, quorum: float) -> Array:
        low = self._weighted_power(self._low / spectrum / self._low.sum())
        logs = np.log(levels)
        # Speckle is everywhere and texture only adds to it, so the search starts from below.
        centre = np.quantile(logs, _LOWEST, method="lower") + _ABOVE_LOWEST * scatter
        ceiling = centre + np.log(_DETAIL_OVER_NOISE)
        plain = (low < _QUIET_LOW_BAND * levels) & (logs < ceiling)
        if np.median(logs) > ceiling:
            centre = np.quantile(logs, _LOWEST_IN_DETAIL, method="lower")
        elif plain.mean() > quorum:
            centre = np.quantile(logs[plain], 0.5, method="lower")
        for _ in range(3):
            agrees = abs(logs - centre) < _KEPT * scatter
            structure = low / np.maximum(levels, np.exp(centre))
            least = max(_LEAST_SHARE, min(1, _FEWEST_CHOSEN / agrees.sum()))
            limit = max(_QUIET_LOW_BAND, np.quantile(structure[agrees], least))
            chosen = agrees & (structure <= limit)
            centre = np.quantile(logs[chosen], 0.5, method="lower")
        return chosen

    def _measure(
        self, chosen: Array, grain: tuple[float, float], looks: float, held: Held
    ) -> tuple[float, float, tuple[float, float]]:
        power = self._power[chosen].mean(axis=0, dtype=np.float64)[self._fitted]
        series, (down, across) = statistics.log_series(looks), grain
        for _ in range(2):
            down = held[0] or self._best_grain(power, 0, across, series)
            across = held[1] or self._best_grain(power, 1, down, series)
        spectrum = self._spectrum((down, across), looks)
        weights = spectrum[self._fitted] ** (2 * _ROOT - 1)
        variance = max((weights @ power) / (weights @ spectrum[self._fitted]), 1e-30)
        # Each patch's mean and slope took a share of the speckle, and of its skewness, with them.
        kept = 1 - (spectrum[0] + spectrum[1] + spectrum[self._side]) / spectrum.sum()
        second = max(min(self._second[chosen].mean(), variance * kept), 1e-30)
        skewness = self._third[chosen].mean() / second**1.5 / kept**_SKEW_POWER
        return float(variance * self._unit**2), float(skewness), (down, across)

    def _best_grain(self, power: Array, axis: int, other: float, series: Array) -> float:
        """The grain along one axis that fits best, given that along the other."""
        fixed = (_axis_spectrum(self._side, other) * series[:, None]).astype(np.float32)
        spectra = _axis_spectra(self._side).transpose(0, 2, 1) @ fixed
        spectra = spectra.transpose(0, 2, 1) if axis else spectra
        roots = spectra.reshape(len(_GRAINS), -1)[:, self._fitted] ** np.float32(_ROOT)
        roots = roots.astype(float)
        match = np.einsum("gk,k->g", roots, power**_ROOT) ** 2 / np.einsum("gk,gk->g", roots, roots)
        best = int(match.argmax())
        if not 0 < best < len(match) - 1:
            return float(_GRAINS[best])
        left, peak, right = match[best - 1 : best + 2]
        place = best + 0.5 * (right - left) / max(2 * peak - left - right, 1e-300)
        return float(np.interp(place, np.arange(len(_GRAINS)), _GRAINS))
