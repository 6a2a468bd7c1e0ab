"""The noise model of an image whose speckle varies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_despeckle.noise.domains import GreyMap
from napari_despeckle.noise.field import NoiseField
from napari_despeckle.noise.fit import even_fit
from napari_despeckle.noise.fit.curve_fit import weighted_quantile
from napari_despeckle.noise.fit.even_fit import Given
from napari_despeckle.noise.fit.field_fit import fit_field
from napari_despeckle.noise.fit.patches import Crop
from napari_despeckle.noise.fit.reading import Reading
from napari_despeckle.noise.local import Grain
from napari_despeckle.noise.model import MAX_GRAIN, MOST_GREY_EXPONENT, NoiseModel
from napari_despeckle.numerics.compiled import Array

_LEAST_BEND = 1.15
# Scan-converted speckle has a longer correlation tail than a Gaussian, which the fit leaves out.
# Where patches scatter, it takes in anatomy instead. The factor on the deviation, by scatter, is
# fitted to a dozen real B-modes and a Field II simulation, by score and by eye.
_SCATTERS, _GAINS = (1.8, 2.6), (1.1, 0.85)
# A patch's own mean takes a share of the speckle's skewness with it.
_SKEW_KEPT = 0.8


def of_scan(reading: Reading, crops: Sequence[Crop], given: Given, sample: Array) -> NoiseModel:
    """For log-compressed data."""
    converted = reading.is_uneven_scan and (reading.is_turned or not reading.has_panes)
    if not reading.is_uneven_scan or np.ptp(reading.bent.curve) < np.log(_LEAST_BEND):
        grey_map = GreyMap()
    else:
        reading = reading.bent
        grey_map = _grey_map(reading)
    samples = reading.survey.samples
    looks = given.looks or even_fit.looks_of("log", 0, reading.skewness / _SKEW_KEPT)
    typical = reading.typical
    grain = given.grain or _grain(typical)
    if len(grain) < given.dimensions:
        grain = (even_fit.depth_grain(crops, grey_map, looks, grain[1]), *grain)
    noise = NoiseModel("log", looks, grain, grey_map=grey_map, patches=reading.boxes)
    traits = reading.traits.copy()
    if converted:
        traits[:, 0] += np.log(np.interp(reading.scatter, _SCATTERS, _GAINS))
    deviation = float(weighted_quantile(traits[:, 0], reading.trust, 0.5))
    noise = replace(noise, field=_field(reading, traits, given, deviation))
    variance = float(np.exp(2 * deviation))
    return even_fit.with_log_scale(noise, variance, samples.level, sample, given)


def with_field(noise: NoiseModel, reading: Reading, given: Given) -> NoiseModel:
    """For data in known units, whose looks vary. `noise` has the domain."""
    typical = reading.typical
    looks = given.looks or even_fit.looks_of(noise.domain, float(np.exp(2 * typical[0])), 0)
    return replace(
        noise,
        looks=looks,
        grain=given.grain or (*noise.grain[:-2], *_grain(typical)),
        field=_field(reading, reading.traits, given, None if given.looks else typical[0]),
        patches=reading.boxes,
        notes=tuple(note for note in noise.notes if note not in even_fit.DOUBTS),
    )


def _grain(traits: Array) -> tuple[float, ...]:
    down, across = np.exp(traits[1:3]).tolist()
    sizes = Grain(down, across, float(traits[3])).upright
    return tuple(min(size, MAX_GRAIN) for size in sizes)


def _field(reading: Reading, fits: Array, given: Given, deviation: float | None) -> NoiseField:
    """`deviation` is the typical log deviation, or None if the strength is given."""
    grid, traits = fit_field(reading, fits)
    traits[:, 0] = 0 if deviation is None else traits[:, 0] - deviation
    if given.grain:
        traits[:, 1:] = *np.log(given.grain[-2:]), 0, 0
    return NoiseField.of(grid, traits)


def _grey_map(reading: Reading) -> GreyMap:
    levels, samples = reading.knots, reading.survey.samples
    pivot = float(np.average(samples.level, weights=samples.weight))
    exponent = 0.0
    if levels[0] > 0:
        slope = np.polyfit(
            np.log(samples.level.clip(levels[0])), reading.bend, 1, w=samples.weight
        )[0]
        exponent = float(np.clip(slope, 0, MOST_GREY_EXPONENT))
    strengths = np.exp(reading.curve)
    return GreyMap(exponent, abs(pivot) or 1.0, tuple(levels.tolist()), tuple(strengths.tolist()))
