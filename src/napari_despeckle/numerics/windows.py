"""Local sums and means over separable windows, leaving out invalid pixels."""

from collections.abc import Sequence
from functools import reduce
from math import ceil, prod

import numpy as np

from napari_despeckle.numerics.compiled import Array, f32, inlined, kernel, single


@inlined
def _add_scaled(total: Array, weight: float, values: Array) -> None:
    for i in range(total.size):
        total[i] += weight * values[i]


@kernel
def _correlate(source: Array, taps: Array, out: Array) -> None:
    """Adds the correlation along the middle of three axes to `out`, with zeros outside."""
    outer, length, inner = source.shape
    reach = taps.size // 2
    # Lines are taken in runs that stay in the first-level cache while every tap visits them.
    run = max(1, 2048 // inner)
    flat, flat_out = source.reshape(-1), out.reshape(-1)
    for slab in range(outer):
        for first in range(0, length, run):
            for tap in range(taps.size):
                shift = tap - reach
                start, stop = max(first, -shift), min(first + run, length, length - shift)
                if start < stop:
                    low, high = (slab * length + start) * inner, (slab * length + stop) * inner
                    moved = shift * inner
                    _add_scaled(flat_out[low:high], taps[tap], flat[low + moved : high + moved])


def window_sum(values: Array, taps: Sequence[Array]) -> Array:
    """Correlation with one odd, centred filter an axis."""
    values = single(values)
    for axis, weights in enumerate(taps):
        if weights.size > 1:
            folded = (prod(values.shape[:axis]), values.shape[axis], -1)
            out = np.zeros(values.shape, np.float32)
            _correlate(values.reshape(folded), single(weights), out.reshape(folded))
            values = out
    return values


class Window:
    """A weighted neighbourhood, cut off at the image's border and at invalid pixels."""

    def __init__(self, taps: Sequence[Array], shape: Sequence[int], valid: Array | None) -> None:
        self._taps = taps
        self._valid = valid
        if valid is None:
            lines = (window_sum(np.ones(n), [t]) for n, t in zip(shape, taps, strict=True))
            self.weight: Array = reduce(np.multiply.outer, lines)
        else:
            self.weight = np.maximum(window_sum(valid, taps), f32(1e-12))

    @classmethod
    def box(cls, radii: Sequence[int], shape: Sequence[int], valid: Array | None) -> "Window":
        return cls([np.ones(2 * radius + 1) for radius in radii], shape, valid)

    @classmethod
    def gaussian(
        cls, sigmas: Sequence[float], shape: Sequence[int], valid: Array | None
    ) -> "Window":
        """Gaussian weights out to two deviations, the window of Li, Ng and Shen."""
        offsets = [np.arange(-ceil(2 * s), ceil(2 * s) + 1) / s for s in sigmas]
        return cls([np.exp(-0.5 * x**2) for x in offsets], shape, valid)

    def mean(self, values: Array) -> Array:
        kept = values if self._valid is None else np.where(self._valid, values, f32(0))
        return window_sum(kept, self._taps) / self.weight

    def moments(self, values: Array) -> tuple[Array, Array]:
        """The local mean and variance."""
        mean = self.mean(values)
        variance = self.mean(values * values)
        variance -= mean * mean
        return mean, np.maximum(variance, 0, out=variance)
