"""Tells what an image's values are: linear or compressed, and by which curve."""

from collections.abc import Sequence

import numpy as np

from napari_despeckle.errors import DespeckleError
from napari_despeckle.numerics.compiled import Array
from napari_despeckle.speckle import statistics
from napari_despeckle.speckle.domains import LINEAR_DOMAINS, GreyMap
from napari_despeckle.speckle.patches import Crop, Patches
from napari_despeckle.speckle.spectrum import Fit, PatchSpectra

_FEW_NEGATIVES = 0.25


def pixel_sample(crops: Sequence[Crop]) -> Array:
    """Some tens of thousands of the valid values, the extremes among them."""
    step = sum(crop.values.size for crop in crops) // 60_000 | 1
    lists = [crop.values[crop.valid] for crop in crops]
    extremes = [(values.min(), values.max()) for values in lists if values.size]
    return np.concatenate([np.empty(0), *(values[::step] for values in lists), *extremes])


def has_many_negatives(sample: Array) -> bool:
    return bool(sample.size and np.mean(sample < 0) > _FEW_NEGATIVES)


def refuse_signed(sample: Array, domain: str) -> None:
    """Raises if the values cannot be what `domain` says."""
    if domain in ("db", "log") or not has_many_negatives(sample):
        return
    low, middle, high = np.quantile(sample, [0.05, 0.5, 0.95])
    # Decibels may straddle zero too, but with a long tail below.
    if abs(middle) < 0.03 * (high - low) and abs(high + low) < 0.12 * (high - low):
        raise DespeckleError(
            "The values swing evenly about zero, as RF data do. Despeckle their envelope: "
            'abs(scipy.signal.hilbert(rf)) along the beam. If they are decibels, set domain="db".'
        )
    if domain in LINEAR_DOMAINS:
        raise DespeckleError(
            f"{np.mean(sample < 0):.0%} of the values are negative, which {domain} cannot be. "
            'If they are decibels, set domain="db"; if they are RF data, take their envelope.'
        )


def is_display(crops: Sequence[Crop], sample: Array) -> bool:
    """Whether the values were rendered for a screen: in colour, or on 256 levels at most."""
    few_levels = len(np.unique(sample)) <= min(256, sample.size // 2)
    return few_levels or any(crop.coloured for crop in crops)


def additive_fit(spectra: PatchSpectra) -> Fit:
    return spectra.fit(lambda _, skew: statistics.looks_from_log_skewness(skew), rough=True)


def _growth(patches: Patches, fit: Fit) -> tuple[float, float]:
    """The power of the brightness by which the noise grows, and the ratio of brightness seen."""
    means = patches.means
    if len(patches) < 32 or means.min() <= 0:
        return 0.0, 1.0
    groups = np.array_split(np.argsort(means), 8)
    levels = np.log([np.median(means[group]) for group in groups])
    noise = 0.5 * np.log([np.quantile(fit.levels[group], 0.15) for group in groups])
    levels -= levels.mean()
    return float(levels @ noise / (levels @ levels + 1e-9)), float(np.exp(np.ptp(levels)))


def is_linear(patches: Patches, display: bool) -> tuple[bool, bool]:
    """Whether the speckle multiplies the values, and whether the evidence is clear.

    Linear speckle grows with the brightness and has a bright tail. After a logarithm it is
    equally strong everywhere and has a dark tail.
    """
    spectra = PatchSpectra(patches.values)
    added = additive_fit(spectra)
    multiplied = PatchSpectra(patches.logarithm()).fit(
        lambda variance, _: statistics.looks_from_log_variance(variance), rough=True
    )
    growth, contrast = _growth(patches, added)
    skew = spectra.skewness(added.chosen | multiplied.chosen)
    # Intensity has a skewness of twice its coefficient of variation, amplitude of about once.
    bright_tail = skew > 0.6 * min(multiplied.variance**0.5, 0.5)
    grows = contrast > 1.5 and growth > 0.6
    fits_better = multiplied.agreement > 1.3 * added.agreement
    if display:
        # A scanner's grey map mimics both signs in part, but few of its patches then agree.
        even = multiplied.agreement > 0.4 and skew > 0 and (fits_better or skew > 0.3)
        even &= contrast < 1.5 or growth > 0.7
        linear = (even and multiplied.looks < 25) or (
            max(multiplied.grain) < 1.7 and (bright_tail or grows)
        )
    else:
        linear = bright_tail or (skew > -0.1 and (grows or fits_better))
    if linear:
        return True, grows or (bright_tail and multiplied.agreement > 0.4)
    return False, skew < -0.15 or (contrast > 1.5 and growth < 0.8)


def grey_map(patches: Patches) -> GreyMap:
    """The display curve, where the speckle of compressed data clearly grows with brightness."""
    fit = additive_fit(PatchSpectra(patches.values))
    growth, contrast = _growth(patches, fit)
    if growth < 0.3 or contrast < 2 or fit.skewness < -0.2 or max(fit.grain) < 1.5:
        return GreyMap()
    return GreyMap(min(growth, 0.7), float(np.quantile(patches.means, 0.75)))
