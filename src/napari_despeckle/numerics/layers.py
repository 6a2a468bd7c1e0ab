"""A network's layers on the processor. Maps are float32 arrays of (row, column, channel)."""

from collections.abc import Callable
from math import ceil

import numpy as np

from napari_despeckle.numerics import layer_kernels
from napari_despeckle.numerics.compiled import Array, aligned_empty, aligned_zeros, f32, in_threads
from napari_despeckle.numerics.layer_kernels import BATCH, GROUP, PANEL, SPAN, TILE

# With fewer pixels than this for each, threads cost more than they save.
_LEAST_SHARE = 2000
_NO_GAINS = np.empty((0, 0, 0), np.float32)


def widened(values: Array, multiple: int = GROUP) -> Array:
    """With zeros after its last axis."""
    room = aligned_zeros((*values.shape[:-1], ceil(values.shape[-1] / multiple) * multiple))
    room[..., : values.shape[-1]] = values
    return room


def _in_panels(matrices: Array) -> Array:
    panels = widened(matrices, PANEL).reshape(*matrices.shape[:-1], -1, PANEL)
    return widened(panels.swapaxes(-3, -2), PANEL)


def _share(work: Callable[[int, int], None], steps: int, x: Array, workers: int) -> None:
    """Gives each thread one range of the steps."""
    threads = max(min(workers, x[..., 0].size // _LEAST_SHARE), 1)
    ends = [steps * thread // threads for thread in range(threads + 1)]
    in_threads(lambda thread: work(ends[thread], ends[thread + 1]), range(threads), threads)


class Convolution:
    """Over 3 x 3 pixels, with zeros around the map."""

    def __init__(self, kernel: Array, bias: Array) -> None:
        self._matrices = _in_panels(layer_kernels.transformed(kernel))
        self._bias = widened(bias)

    def __call__(
        self,
        x: Array,
        out: Array,
        workers: int,
        adds: bool = False,
        leak: float = 1,
        gains: Array = _NO_GAINS,
    ) -> Array:
        """`out`, filled with the result, or with the result added.

        `gains` is a map that is smaller by a power of two. With it, the result is rectified with
        `leak`, and then multiplied by it.
        """
        pitch = max(x.shape[2], self._matrices.shape[1] * PANEL)
        # An odd number of cache lines, so that the slots do not compete for one set of the cache.
        slot = max(BATCH * pitch, SPAN**2 * GROUP) + GROUP

        def work(first: int, stop: int) -> None:
            room = aligned_zeros((SPAN**2 + 2, slot))
            layer_kernels.convolve(
                x, self._matrices, self._bias, f32(leak), gains, adds, out, first, stop, room
            )

        _share(work, ceil(len(x) / TILE) * ceil(x.shape[1] / TILE), x, workers)
        return out


class Mixture:
    """Of the channels of each pixel, or of each square of four, which halves the map."""

    def __init__(self, kernel: Array, bias: Array) -> None:
        self._side = len(kernel)
        self._matrix = _in_panels(kernel.reshape(-1, bias.size))
        self._bias = widened(bias)

    def __call__(self, x: Array, workers: int, onto: Array | None = None, leak: float = 1) -> Array:
        """`x` is first rectified with `leak`. The result is added `onto` a map, if one is given.

        That map may be twice the size. The result then holds one set of its channels for all four
        new pixels, or a set for each.
        """
        adds, size = onto is not None, [length // self._side for length in x.shape[:2]]
        out = aligned_empty((*size, self._bias.size)) if onto is None else onto
        slot = BATCH * max(self._side**2 * x.shape[2], len(self._matrix) * PANEL)

        def work(first: int, stop: int) -> None:
            room = aligned_zeros((2, slot))
            layer_kernels.mix(x, self._matrix, self._bias, f32(leak), adds, out, first, stop, room)

        _share(work, size[0], x, workers)
        return out
