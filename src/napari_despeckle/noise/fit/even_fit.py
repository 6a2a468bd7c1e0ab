"""Fits one law to a whole image: domain, looks and grain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, hypot, log, sqrt
from typing import NamedTuple

import numpy as np

from napari_despeckle.noise import statistics
from napari_despeckle.noise.domains import DECIBELS_PER_NEPER, LINEAR_DOMAINS, GreyMap
from napari_despeckle.noise.fit.patches import (
    ENOUGH_PATCHES,
    Crop,
    Patches,
    free_of_marks,
    gather,
    largest_patches,
)
from napari_despeckle.noise.fit.spectrum import Fit, Held, PatchSpectra
from napari_despeckle.noise.model import MAX_GRAIN, NoiseModel
from napari_despeckle.numerics.compiled import Array

# Of homogeneous patches that do not overlap.
_ENOUGH_AREAS = 4
IMAGE_PLANE, _DEPTH_PLANE = (-2, -1), (-3, -1)
# A patch measures grain up to about a third of its side. For more, it takes every n-th pixel.
_WIDEST_GRAIN = 5.5
# A weaker correlation cannot be told from faint texture.
_UNCORRELATED = 1.1
# Skewness is all that tells the looks of compressed data, and beyond this it is lost in texture.
_MOST_LOOKS_FROM_SKEW = 100.0
_SKEW_ERROR_FROM_TEXTURE = 0.035
_VARIANCE_ERROR_FROM_TEXTURE = 0.03
_MOST_NEPERS = 30.0
_VALUES_PER_NEPER = {"intensity": 1.0, "amplitude": 0.5, "db": DECIBELS_PER_NEPER}
FAINT = "The noise is faint beside the detail: there may be no speckle at all."
_ROUGH = "Little homogeneous tissue was found, so the figures are rough."
DOUBTS = (FAINT, _ROUGH)
# Set to tell the domain of photographs under simulated speckle. Amplitude must fit better than
# intensity by this many squared errors, with so many looks. Decibels need a dark tail of so many
# errors, and a skew within so many of their own.
_AMPLITUDE_LEAD, _FEWEST_AMPLITUDE_LOOKS, _CLEAR_TAIL, _DECIBEL_MISFIT = 4, 0.6, 3, 2.5
# Beside that from texture, the skewness has an error of this share of itself.
_SKEW_ERROR_SHARE = 0.07


class Given(NamedTuple):
    """What the caller knows of the noise."""

    domain: str
    looks: float | None
    grain: tuple[float, ...] | None
    dimensions: int


@dataclass(frozen=True)
class _Measurement:
    fit: Fit
    patches: Patches
    grain: tuple[float, float]
    errors: Array
    """Of the variance, the skewness and the two grains."""

    def skew_misfit(self, domain: str) -> float:
        """How many standard errors the skewness lies from what the variance implies."""
        looks = looks_of(domain, self.fit.variance, self.fit.skewness)
        misfit = self.fit.skewness - statistics.log_skewness(looks)
        return abs(misfit) / hypot(self.errors[1], _SKEW_ERROR_FROM_TEXTURE)


def looks_of(domain: str, variance: float, skewness: float) -> float:
    if domain == "log":
        return min(statistics.looks_from_log_skewness(skewness), _MOST_LOOKS_FROM_SKEW)
    return statistics.looks_from_log_variance(variance / _VALUES_PER_NEPER[domain] ** 2)


@dataclass(frozen=True)
class _Gauge:
    """Measures speckle under one assumption of what the values are."""

    crops: Sequence[Crop]
    domain: str
    looks: float | None
    grey_map: GreyMap
    display: bool

    def measure(self, patches: Patches, plane: tuple[int, int], held: Held) -> _Measurement:
        steps, side = (1, 1), patches.values.shape[1]
        patches, spectra, fit, given = self._fit(patches, steps, held)
        for _ in range(2):
            down, across = (
                ceil(size * step / 4) if size > _WIDEST_GRAIN else step
                for size, step in zip(fit.grain, steps, strict=True)
            )
            if (down, across) == steps or fit.faint:
                break
            wider = gather(self.crops, plane, side, (down, across)).noisy()
            if len(wider) < ENOUGH_PATCHES:
                break
            steps = (down, across)
            patches, spectra, fit, given = self._fit(wider, steps, held)
        grain = (fit.grain[0] * steps[0], fit.grain[1] * steps[1])
        return _Measurement(fit, patches, grain, spectra.errors(fit, given) * (1, 1, *steps))

    def _fit(
        self, patches: Patches, steps: tuple[int, int], held: Held
    ) -> tuple[Patches, PatchSpectra, Fit, Held]:
        linear = self.domain in LINEAR_DOMAINS
        values = patches.logarithm() if linear else self.grey_map.undo(patches.values)
        clear = free_of_marks(values)
        spectra = PatchSpectra(values[clear])
        down, across = (size and max(size / n, 1) for size, n in zip(held, steps, strict=True))
        fitted = partial(
            spectra.fit,
            lambda *moments: self.looks or looks_of(self.domain, *moments),
            (down, across),
        )
        fit = fitted(uneven=self.display)
        if fit.chosen.sum() < _ENOUGH_AREAS * patches.overlap:
            # With so little to go on, anatomy may pass for stronger speckle. Take the least.
            fit = fitted(uneven=False)
        return patches[clear], spectra, fit, (down, across)


def model(
    crops: Sequence[Crop],
    patches: Patches,
    sample: Array,
    given: Given,
    linear: bool,
    display: bool,
) -> NoiseModel:
    """One law for the whole image. What is given is kept."""
    notes: list[str] = []
    domain, looks, grain, dimensions = given
    held: Held = (grain[-2], grain[-1]) if grain else (None, None)
    if domain == "auto":
        gauge, found = _identify(crops, linear, display, patches, held, notes)
    if domain != "auto" or looks:
        domain = gauge.domain if domain == "auto" else domain
        gauge = _Gauge(crops, domain, looks, GreyMap(), display)
        found = gauge.measure(patches, IMAGE_PLANE, held)

    sizes, spreads = list(found.grain), list(found.errors[2:])
    if dimensions == 3 and not grain:
        across = largest_patches(crops, _DEPTH_PLANE)
        deep = across and gauge.measure(across, _DEPTH_PLANE, (None, found.grain[1]))
        sizes.insert(0, deep.grain[0] if deep else 1.0)
        spreads.insert(0, deep.errors[2] if deep else 1.0)
    chosen = found.patches[found.fit.chosen]
    if found.fit.faint:
        notes.append(FAINT)
    elif len(chosen) < _ENOUGH_AREAS * chosen.overlap and not looks:
        notes.append(_ROUGH)
    noise = NoiseModel(
        gauge.domain,
        looks or looks_of(gauge.domain, found.fit.variance, found.fit.skewness),
        grain or tuple(map(_resolved, sizes)),
        looks_spread=0.0 if looks else _looks_spread(gauge.domain, found),
        grain_spread=() if grain else tuple(float(spread) for spread in spreads),
        notes=tuple(notes),
        patches=chosen.boxes,
    )
    if noise.domain != "log":
        return noise
    return with_log_scale(noise, found.fit.variance, found.patches.means, sample, given)


def depth_grain(crops: Sequence[Crop], grey_map: GreyMap, looks: float, across: float) -> float:
    """The grain along the first axis of a log-compressed volume."""
    patches = largest_patches(crops, _DEPTH_PLANE)
    if not patches:
        return 1.0
    gauge = _Gauge(crops, "log", looks, grey_map, display=True)
    return _resolved(gauge.measure(patches, _DEPTH_PLANE, (None, across)).grain[0])


def _resolved(size: float) -> float:
    return 1.0 if size < _UNCORRELATED else min(size, MAX_GRAIN)


def _identify(
    crops: Sequence[Crop],
    linear: bool,
    display: bool,
    patches: Patches,
    held: Held,
    notes: list[str],
) -> tuple[_Gauge, _Measurement]:
    """Finds the domain. Skewness depends on looks alone, and variance on the domain too."""
    gauge = _Gauge(crops, "intensity" if linear else "log", None, GreyMap(), display)
    found = gauge.measure(patches, IMAGE_PLANE, held)
    if linear:
        intensity, amplitude = found.skew_misfit("intensity"), found.skew_misfit("amplitude")
        if abs(intensity**2 - amplitude**2) < _AMPLITUDE_LEAD:
            notes.append("Intensity and amplitude cannot be told apart here: intensity is assumed.")
        possible = looks_of("amplitude", found.fit.variance, 0) > _FEWEST_AMPLITUDE_LOOKS
        other = "amplitude" if possible and intensity**2 - amplitude**2 >= _AMPLITUDE_LEAD else None
    else:
        skewed = found.fit.skewness < -_CLEAR_TAIL * hypot(
            found.errors[1], _SKEW_ERROR_FROM_TEXTURE
        )
        other = (
            "db" if skewed and not display and found.skew_misfit("db") < _DECIBEL_MISFIT else None
        )
    if other is None or found.fit.faint:
        return gauge, found
    gauge = _Gauge(crops, other, None, GreyMap(), display)
    return gauge, gauge.measure(patches, IMAGE_PLANE, held)


def _looks_spread(domain: str, found: _Measurement) -> float:
    variance, skewness = found.fit.variance, found.fit.skewness
    variance_error = hypot(found.errors[0], _VARIANCE_ERROR_FROM_TEXTURE * variance)
    skew_error = hypot(found.errors[1], _SKEW_ERROR_FROM_TEXTURE, _SKEW_ERROR_SHARE * skewness)
    more = looks_of(domain, variance + variance_error, skewness - skew_error)
    return abs(looks_of(domain, variance, skewness) - more)


def with_log_scale(
    noise: NoiseModel, variance: float, levels: Array, sample: Array, given: Given
) -> NoiseModel:
    """The compression factor is the one under which `looks` gives the measured variance.

    `levels` are the mean grey levels of patches.
    """
    scale = sqrt(variance / statistics.log_variance(noise.looks))
    least = float(np.ptp(noise.grey_map.undo(sample))) / _MOST_NEPERS
    looks, notes = noise.looks, noise.notes
    if scale < least:
        scale, looks = least, statistics.looks_from_log_variance(variance / least**2)
        decibels = _MOST_NEPERS * 10 / log(10)
        notes += (f"Looks were raised to keep the image's range within {decibels:.0f} dB.",)
    elif looks == _MOST_LOOKS_FROM_SKEW and not given.looks and noise.field is None:
        notes += ("The speckle's strength is measured, but its looks cannot be told.",)
    spread = noise.looks_spread if looks < _MOST_LOOKS_FROM_SKEW else 0.0
    contrast = float(np.std(noise.grey_map.undo(levels))) or scale * 1e-6
    return replace(
        noise,
        contrast=contrast,
        looks=looks,
        looks_spread=spread,
        log_scale=scale,
        notes=notes,
    )
