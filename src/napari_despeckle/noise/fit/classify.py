"""What the pixel rules ask of an image's values."""

from collections.abc import Sequence

import numpy as np

from napari_despeckle.noise.fit.patches import Crop, pixel_sample
from napari_despeckle.numerics.compiled import Array

__all__ = ["is_counts", "is_display", "pixel_sample"]
_LEAST_ZEROS, _FEW_PHOTONS = 0.03, 5


def is_counts(sample: Array) -> bool:
    """Whether the values count a few photons: small multiples of one step, zero among them."""
    lit = sample[sample > 0]
    if not lit.size or sample.min() != 0 or np.mean(sample == 0) < _LEAST_ZEROS:
        return False
    counts = lit / lit.min()
    middle, high = np.quantile(counts, [0.5, 0.99])
    whole = abs(counts - np.rint(counts)).max() < 0.01
    return bool(whole and middle <= _FEW_PHOTONS and high <= 10 * _FEW_PHOTONS and counts.max() > 1)


def is_display(crops: Sequence[Crop], sample: Array) -> bool:
    """Whether the values were rendered for a screen: in colour, or on 256 levels at most."""
    most = min(256, sample.size // 2)
    # A few values rule out most data, and spare them the sorting.
    few_levels = all(len(np.unique(some)) <= most for some in (sample[: 4 * most], sample))
    return few_levels
