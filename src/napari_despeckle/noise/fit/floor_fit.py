"""Fits how linear noise grows with the value: black level, photon noise and read noise."""

import numpy as np

from napari_despeckle.noise.domains import Floor
from napari_despeckle.noise.fit.patches import Patches
from napari_despeckle.numerics.compiled import Array

_QUIET_SHARE, _LEVELS, _FEWEST_PATCHES = 0.35, 10, 40
# Texture alone bends the log deviation of pure speckle on photographs by less than this.
_LEAST_MISFIT = 0.07
# The sample skewness of pure speckle in a patch stays within this of the Gamma law's.
_SKEW_ALLOWANCE, _SKEW_WEIGHT = 0.08, 0.5
# So few values may lie below black and still pass for dark data.
_STRAYS = 0.005
# An offset below this share of the mean changes no result that can be seen.
_NEGLIGIBLE = 0.06
# A patch's variance over its squared steps is 1/4 for white noise, and this at a grain of 4 px.
_FINE_STRUCTURE = 1.3
# The offsets that are tried, in typical deviations.
_SPANS = np.geomspace(0.01, 30, 48)
# Read noise reaches this many of its deviations below black.
_READ_REACH = 3.5
# Set on simulated cameras: the widest speckle, the costs of read noise and of an offset, the share
# of the misfit that a floor may leave, and the least square of the knee over the read noise.
_WIDEST, _READ_COST, _OFFSET_COST, _MENDED, _LEAST_KNEE = 1.1, 1e-3, 1e-4, 0.25, 0.2


def fit_floor(patches: Patches, sample: Array) -> Floor:
    """No floor, unless the pure law clearly fails and a floor mends it."""
    if len(patches) < _FEWEST_PATCHES:
        return Floor()
    unit = float(np.quantile(abs(sample), 0.9)) or 1.0
    means = patches.means / unit
    centred = np.clip(patches.values / unit - means[:, None, None], -1e6, 1e6).astype(np.float32)
    square = centred * centred
    variances = square.mean(axis=(1, 2)) + 1e-20
    steps = sum(np.square(np.diff(centred, axis=axis)).mean(axis=(1, 2)) for axis in (1, 2))
    # An edge adds more to a patch's variance than to its steps.
    structure = variances / (steps + 1e-20)
    groups = [
        group[structure[group] <= np.quantile(structure[group], _QUIET_SHARE)]
        for group in np.array_split(np.argsort(means), _LEVELS)
    ]
    usual = np.quantile(structure, _QUIET_SHARE / 2)
    skews = (square * centred).mean(axis=(1, 2)) / variances**1.5
    table = np.transpose([means, np.sqrt(steps * usual) + 1e-10, skews, structure])
    level, deviation, skew, trust = np.transpose([np.median(table[g], axis=0) for g in groups])
    trust = np.minimum(usual / trust, 1) ** 2
    trust /= trust.sum()

    low, typical = np.quantile(sample, _STRAYS) / unit, float(trust @ deviation)
    spans = _SPANS * typical
    blacks = np.concatenate(
        [[0], min(sample.min() / unit, low) - spans, level[0] - spans, [level[0]]]
    )
    black, knee = (axis.reshape(-1, 1) for axis in np.meshgrid(blacks, [0, *spans[8:40:2]]))
    size = np.hypot(np.maximum(level - black, 0), knee) + 1e-20
    errors = np.log(deviation / size)
    variation = np.exp(errors @ trust)
    misfit = np.square(errors - np.log(variation)[:, None]) @ trust
    excess = np.maximum(trust @ skew - 2 * variation - _SKEW_ALLOWANCE, 0)
    misfit += _SKEW_WEIGHT * excess**2
    read = knee[:, 0] * variation
    possible = (black[:, 0] - _READ_REACH * read < low) & (black[:, 0] - read / 2 < means.min())
    if low > 0 and usual > _FINE_STRUCTURE:
        # Photon and read noise are white. Coarse speckle only mimics them, in its dark gaps.
        possible &= (black[:, 0] >= 0) & (read == 0)
    # Speckle is never wider than at one look, and the simpler of two fits is preferred.
    cost = misfit + np.maximum(variation - _WIDEST, 0) ** 2 + _READ_COST * (read > 0)
    cost += _OFFSET_COST * np.log1p(abs(black[:, 0]) / typical)
    best = int(np.where(possible, cost, np.inf).argmin())
    if possible[0] and (misfit[0] < _LEAST_MISFIT**2 or misfit[best] > _MENDED * misfit[0]):
        return Floor()
    if not read[best] and abs(black[best, 0]) < _NEGLIGIBLE * (trust @ level):
        return Floor()
    # At few looks this knee, a little below the fitted one, evens out the logarithm's variance.
    even_knee = read[best] * np.sqrt(max(variation[best] ** -2 - 1, _LEAST_KNEE))
    return Floor(*(float(np.float32(x * unit)) for x in (black[best, 0], even_knee, read[best])))
