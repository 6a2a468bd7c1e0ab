"""Images that were enlarged by repeating pixels. They are filtered at their own size."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import ndimage

from napari_despeckle.noise.fit.patches import Crop
from napari_despeckle.numerics.compiled import Array

_LEAST_FACTOR, MOST_FACTOR = 1.1, 16
# Marks that were drawn after enlarging change up to this share of a repeated line.
_DRAWN_OVER = 0.2
_LEAST_LINES = 12
# A line of speckle differs from the one before at more than this share of its pixels.
_NOISY = 0.3
# The shortest run of repeats is read at this quantile, and this share must be it or one longer.
_SHORTEST, _REGULAR = 0.05, 0.9


def _changes(values: Array, valid: Array, axis: int) -> tuple[Array, Array]:
    """For each line but the first: the pixels that differ from the line before, and all."""
    values, valid = np.moveaxis(values, axis, 0), np.moveaxis(valid, axis, 0)
    pairs, others = valid[1:] & valid[:-1], tuple(range(1, values.ndim))
    differing = (values[1:] != values[:-1]) & pairs
    return np.count_nonzero(differing, others), np.count_nonzero(pairs, others)


def _is_new(changes: Array, factor: float) -> Array:
    return changes >= _DRAWN_OVER * ndimage.maximum_filter1d(changes, 2 * ceil(factor) + 1)


def find_factors(crops: Sequence[Crop]) -> tuple[float, float]:
    """How often each pixel is repeated, along the last two axes."""

    def along(axis: int) -> float:
        gaps = [np.empty(0, int)]
        for crop in crops[:4]:
            changes, pairs = _changes(crop.values, crop.valid, axis)
            noisy = (
                _is_new(changes, MOST_FACTOR) & (changes > _NOISY * pairs) & (pairs > _LEAST_LINES)
            )
            repeated = np.cumsum((changes <= _DRAWN_OVER * _NOISY * pairs) & (pairs > 0))
            lines = np.flatnonzero(noisy)
            gaps.append(np.diff(lines)[np.diff(repeated[lines]) == np.diff(lines) - 1])
        found = np.concatenate(gaps)
        if len(found) < _LEAST_LINES:
            return 1.0
        least = np.quantile(found, _SHORTEST, method="lower")
        even = found[(found == least) | (found == least + 1)]
        factor = round(float(even.mean()), 2)
        regular = len(even) > _REGULAR * len(found) and _LEAST_FACTOR <= factor <= MOST_FACTOR
        return factor if regular else 1.0

    return along(-2), along(-1)


@dataclass(frozen=True)
class Lines:
    """Along the last two axes of a block, the first line of each run of repeats."""

    firsts: tuple[Array, ...]
    shape: tuple[int, ...]

    @classmethod
    def find(cls, values: Array, valid: Array, factors: Sequence[float]) -> "Lines":
        def along(axis: int, factor: float) -> Array:
            if factor == 1:
                return np.arange(values.shape[axis])
            return np.flatnonzero([True, *_is_new(_changes(values, valid, axis)[0], factor)])

        return cls(tuple(map(along, (-2, -1), factors)), values.shape)

    def reduce(self, values: Array, valid: Array) -> tuple[Array, Array]:
        """The least valid value of each cell, which is not that of a mark drawn over it."""
        least = np.where(valid, values, np.float32(np.inf))
        for axis, firsts in enumerate(self.firsts, -2):
            least = np.minimum.reduceat(least, firsts, axis)
        return least, np.isfinite(least)

    def enlarge(self, values: Array) -> Array:
        for axis, firsts in enumerate(self.firsts, -2):
            values = np.repeat(values, np.diff(firsts, append=self.shape[axis]), axis)
        return values


def reduced_origin(origin: Sequence[int], factors: Sequence[float]) -> tuple[int, ...]:
    return (*origin[:-2], *(int(at / n) for at, n in zip(origin[-2:], factors, strict=True)))
