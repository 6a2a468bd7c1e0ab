"""Tells what an image's values are: linear or compressed."""

from collections.abc import Sequence

import numpy as np

from napari_despeckle.errors import DespeckleError
from napari_despeckle.noise import statistics
from napari_despeckle.noise.domains import LINEAR_DOMAINS
from napari_despeckle.noise.fit.patches import Crop, Patches, gather
from napari_despeckle.noise.fit.spectrum import Fit, PatchSpectra
from napari_despeckle.numerics.compiled import Array

_FEW_NEGATIVES = 0.25
# Bright speckle outreaches the noise about a dark level by this factor at least.
_BRIGHT_TAIL = 1.6
# Three patches in four are this skewed only under linear speckle, of about 16 looks or fewer.
_PLAIN_BRIGHT_TAIL = 0.35
_FOR_DISPLAYS = 700
# Skewness over the coefficient of variation of simulated patches: 1.54 or more for intensity,
# and 1.39 or less for amplitude.
_INTENSITY_SKEW = 1.47
_LEAST_ZEROS, _FEW_PHOTONS = 0.03, 5
# Set to tell the domain of simulated and real OCT, SAR and B-mode images. Growth counts over this
# ratio of brightness; linear noise grows by at least these powers, and compressed by less.
_CONTRAST, _GROWS, _GROWS_ON_DISPLAY, _LEVEL = 1.5, 0.6, 0.7, 0.8
# From the same: the share of patches that agree under a good law, and its lead over the other;
# a clear bright and dark skew; and the most looks and grain of linear data on a display.
_AGREEMENT, _LEAD, _BRIGHT_SKEW, _DARK_SKEW = 0.4, 1.3, 0.3, -0.15
_DISPLAY_LOOKS, _DISPLAY_GRAIN = 25, 1.7
# From the same. A bright tail is a skew of this many coefficients of variation, which count up to
# the second figure. Below the third skew, data are not linear whatever else they show.
_SKEW_BY_VARIATION, _MOST_VARIATION, _LEAST_LINEAR_SKEW = 0.6, 0.5, -0.1
# Quantiles: of the extreme values, of the darkest patches, and of patches that count as even and
# as free of texture.
_EXTREMES, _DARKEST, _EVEN, _QUIET = (0.002, 0.998), 0.02, 0.6, 0.15
# RF data have their median and the middle of their range within these shares of it from zero.
_RF_MEDIAN, _RF_MIDDLE = 0.03, 0.12
_BRIGHTNESS_GROUPS = 8


def pixel_sample(crops: Sequence[Crop]) -> Array:
    """Some tens of thousands of the valid values, the extremes among them."""
    step = sum(crop.values.size for crop in crops) // 60_000 | 1
    lists = [crop.values[crop.valid] for crop in crops]
    extremes = [(values.min(), values.max()) for values in lists if values.size]
    return np.concatenate([np.empty(0), *(values[::step] for values in lists), *extremes])


def is_signed(crops: Sequence[Crop], sample: Array) -> bool:
    """Whether many values are negative, other than by noise about a dark level of zero.

    Such noise leaves no area well below zero, and is small beside the bright speckle.
    """
    if not sample.size or np.mean(sample < 0) <= _FEW_NEGATIVES:
        return False
    low, high = np.quantile(sample, _EXTREMES)
    means = gather(crops, (-2, -1), 8, (1, 1)).means
    return bool(
        high < -_BRIGHT_TAIL * low or not len(means) or np.quantile(means, _DARKEST) < low / 2
    )


def is_counts(sample: Array) -> bool:
    """Whether the values count a few photons: small multiples of one step, zero among them."""
    lit = sample[sample > 0]
    if not lit.size or sample.min() != 0 or np.mean(sample == 0) < _LEAST_ZEROS:
        return False
    counts = lit / lit.min()
    middle, high = np.quantile(counts, [0.5, 0.99])
    whole = abs(counts - np.rint(counts)).max() < 0.01
    return bool(whole and middle <= _FEW_PHOTONS and high <= 10 * _FEW_PHOTONS and counts.max() > 1)


def refuse_signed(sample: Array, domain: str) -> None:
    """Raises if signed values cannot be what `domain` says."""
    if domain in ("db", "log"):
        return
    low, middle, high = np.quantile(sample, [0.05, 0.5, 0.95])
    # Decibels may straddle zero too, but with a long tail below.
    if abs(middle) < _RF_MEDIAN * (high - low) and abs(high + low) < _RF_MIDDLE * (high - low):
        raise DespeckleError(
            "The values swing evenly about zero, as RF data do. Despeckle their envelope: "
            'abs(scipy.signal.hilbert(rf)) along the beam. If they are decibels, set domain="db".'
        )
    if domain in LINEAR_DOMAINS:
        raise DespeckleError(
            f"{np.mean(sample < 0):.0%} of the values are negative, which {domain} cannot be. "
            'If they are decibels, set domain="db"; if they are RF data, take their envelope.'
        )


def is_intensity(patches: Patches) -> bool:
    """For linear data above a fitted black, whose small error would spoil a test on logarithms."""
    variation = patches.deviations / np.maximum(patches.means, 1e-30)
    even = variation <= np.quantile(variation, _EVEN)
    return bool(np.median((patches.skewness - _INTENSITY_SKEW * variation)[even]) > 0)


def is_display(crops: Sequence[Crop], sample: Array) -> bool:
    """Whether the values were rendered for a screen: in colour, or on 256 levels at most."""
    most = min(256, sample.size // 2)
    # A few values rule out most data, and spare them the sorting.
    few_levels = all(len(np.unique(some)) <= most for some in (sample[: 4 * most], sample))
    return few_levels or any(crop.coloured for crop in crops)


def additive_fit(spectra: PatchSpectra) -> Fit:
    return spectra.fit(lambda _, skew: statistics.looks_from_log_skewness(skew), rough=True)


def _growth(patches: Patches, fit: Fit) -> tuple[float, float]:
    """The power of the brightness by which the noise grows, and the ratio of brightness seen."""
    means = patches.means
    if len(patches) < 4 * _BRIGHTNESS_GROUPS or means.min() <= 0:
        return 0.0, 1.0
    groups = np.array_split(np.argsort(means), _BRIGHTNESS_GROUPS)
    levels = np.log([np.median(means[group]) for group in groups])
    noise = 0.5 * np.log([np.quantile(fit.levels[group], _QUIET) for group in groups])
    levels -= levels.mean()
    return float(levels @ noise / (levels @ levels + 1e-9)), float(np.exp(np.ptp(levels)))


def _rises_from_dark_noise(patches: Patches) -> bool:
    """Whether the darkest patches straddle zero, and the brightest are far noisier."""
    order, tenth = np.argsort(patches.means), max(len(patches) // 10, 1)
    dark, bright = patches[order[:tenth]], patches[order[-tenth:]]
    if np.mean(dark.values < 0) < _FEW_NEGATIVES / 2:
        return False
    faint, strong = (np.median(abs(np.diff(part.values))) for part in (dark, bright))
    return bool(dark.means.mean() > -faint and strong > _BRIGHT_TAIL * faint)


def is_linear(patches: Patches, display: bool, coarse: bool) -> tuple[bool, bool]:
    """Whether the speckle multiplies the values, and whether the evidence is clear.

    Linear speckle grows with the brightness and has a bright tail. After a logarithm it is
    equally strong everywhere and has a dark tail. `coarse` says that the tissue has grain, even if
    its quietest patches have none.
    """
    if len(patches) < 4:
        return True, False
    if _rises_from_dark_noise(patches):
        return True, True
    if display:
        patches = patches[np.arange(0, len(patches), len(patches) // _FOR_DISPLAYS + 1)]
    elif np.quantile(patches.skewness, 0.25) > _PLAIN_BRIGHT_TAIL:
        return True, True
    spectra = PatchSpectra(patches.values)
    added = additive_fit(spectra)
    multiplied = PatchSpectra(patches.logarithm()).fit(
        lambda variance, _: statistics.looks_from_log_variance(variance), rough=True
    )
    growth, contrast = _growth(patches, added)
    skew = spectra.skewness(added.chosen | multiplied.chosen)
    # Intensity has a skewness of twice its coefficient of variation, amplitude of about once.
    bright_tail = skew > _SKEW_BY_VARIATION * min(multiplied.variance**0.5, _MOST_VARIATION)
    grows = contrast > _CONTRAST and growth > _GROWS
    fits_better = multiplied.agreement > _LEAD * added.agreement
    if display:
        # A scanner's grey map mimics both signs in part, but few of its patches then agree.
        even = (
            multiplied.agreement > _AGREEMENT and skew > 0 and (fits_better or skew > _BRIGHT_SKEW)
        )
        even &= contrast < _CONTRAST or growth > _GROWS_ON_DISPLAY
        linear = (even and multiplied.looks < _DISPLAY_LOOKS) or (
            not coarse and max(multiplied.grain) < _DISPLAY_GRAIN and (bright_tail or grows)
        )
    else:
        linear = bright_tail or (skew > _LEAST_LINEAR_SKEW and (grows or fits_better))
    if linear:
        return True, grows or (bright_tail and multiplied.agreement > _AGREEMENT)
    return False, skew < _DARK_SKEW or (contrast > _CONTRAST and growth < _LEVEL)
