"""Square patches of valid pixels, for the estimator to choose from."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_despeckle.numerics.compiled import Array

_WANTED = 1500
SIDES = (16, 8, 5)
ENOUGH_PATCHES = 24
# Set on real screenshots. A patch is text or a panel with this share at its median, and clipped
# with this share at the ends of the range. Clipped ones go if this share of all remains.
_ONE_VALUE, _CLIPPED, _SOME_UNCLIPPED = 0.4, 0.15, 0.05
_FEWEST_CLEAR = 8


@dataclass(frozen=True)
class Crop:
    """A piece of an image or volume."""

    values: Array
    valid: Array
    origin: tuple[int, ...]
    """The index of its first pixel: the frame's, then the spatial one."""
    coloured: bool = False


@dataclass(frozen=True)
class Patches:
    values: Array
    """Of shape (patches, side, side)."""
    boxes: Array
    """The first and the past-the-end index of each."""
    overlap: float
    """How many patches share a pixel."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Array) -> "Patches":
        return Patches(self.values[chosen], self.boxes[chosen], self.overlap)

    @property
    def means(self) -> Array:
        return self.values.mean(axis=(1, 2), dtype=np.float64)

    @property
    def deviations(self) -> Array:
        """Each patch's deviation, from a sample of its pixels."""
        return self.values[:, ::3, ::3].std(axis=(1, 2), dtype=np.float64)

    @property
    def skewness(self) -> Array:
        centred = self.values - self.means[:, None, None]
        square = centred * centred
        return (square * centred).mean(axis=(1, 2)) / (square.mean(axis=(1, 2)) ** 1.5 + 1e-300)

    def noisy(self) -> "Patches":
        """Without those that are mostly one value (text, panels), or clipped if others are not."""
        if not len(self):
            return self
        ranked = np.sort(self.values.reshape(len(self), -1), axis=1)
        size = ranked.shape[1]
        varied = ~(ranked[:, size // 2 :] == ranked[:, : size - size // 2]).any(axis=1)
        varied &= np.mean(ranked == ranked[:, size // 2, None], axis=1) < _ONE_VALUE
        clipped = np.mean((ranked == ranked.min()) | (ranked == ranked.max()), axis=1)
        unclipped = varied & (clipped < _CLIPPED)
        return self[unclipped if unclipped.sum() > _SOME_UNCLIPPED * varied.sum() else varied]

    def logarithm(self) -> Array:
        """Of linear values. Those that are not positive count as a little below the others."""
        least = np.min(self.values, axis=(1, 2), keepdims=True, where=self.values > 0, initial=3e38)
        return np.log(np.maximum(self.values, np.maximum(least / 2, np.float32(1e-44))))


def gather(
    crops: Sequence[Crop],
    plane: tuple[int, int],
    side: int,
    steps: tuple[int, int],
    wanted: int = _WANTED,
) -> Patches:
    """Patches in the plane of two axes (counted from the end), taking every `steps`-th pixel."""
    spans = [(side - 1) * step + 1 for step in steps]
    area = sum(int(np.count_nonzero(crop.valid)) for crop in crops) / wanted
    values, boxes = [], []
    stride = max(3, ceil(sqrt(area)))
    for crop in crops:
        if any(crop.values.shape[axis] < span for axis, span in zip(plane, spans, strict=True)):
            continue
        index = [slice(None)] * crop.values.ndim + [slice(None, None, step) for step in steps]
        pitch = np.ones(crop.values.ndim, int)
        for axis in plane:
            index[axis - 2], pitch[axis] = slice(None, None, stride), stride
        inside, windows = (
            sliding_window_view(array, tuple(spans), plane)[tuple(index)]
            for array in (crop.valid, crop.values)
        )
        whole = np.ones(inside.shape[:-2], bool) if crop.valid.all() else inside.all(axis=(-2, -1))
        values.append(windows[whole])
        first = np.tile(crop.origin, (len(values[-1]), 1))
        first[:, -len(pitch) :] += np.argwhere(whole) * pitch
        last = first + 1
        last[:, plane] = first[:, plane] + spans
        boxes.append(np.stack([first, last], axis=1))
    overlap = max(1, spans[0] * spans[1] / stride**2)
    if not values:
        return Patches(np.empty((0, side, side), np.float32), np.empty((0, 2, 0), int), overlap)
    return Patches(np.concatenate(values), np.concatenate(boxes), overlap)


def largest_patches(
    crops: Sequence[Crop], plane: tuple[int, int], counts: bool = False
) -> Patches | None:
    """Patches that hold noise, or None if the valid pixels leave room for no patch at all.

    In photon `counts`, a patch that is mostly one value is noisy all the same.
    """
    best = None
    for side in SIDES:
        found = gather(crops, plane, side, (1, 1))
        noisy = found[found.deviations > 0] if counts else found.noisy()
        if len(found) and (best is None or len(best) < 4 or len(noisy) >= ENOUGH_PATCHES):
            best = noisy
        if len(found) >= ENOUGH_PATCHES:
            break
    return best


def free_of_marks(compressed: Array) -> Array:
    """Which patches have no thin bright mark, such as a calliper or a point target.

    Those skew a patch upwards, whereas compressed speckle's own tail is the dark one.
    """
    centred = compressed - compressed.mean(axis=(1, 2), keepdims=True, dtype=np.float64)
    square = centred * centred
    clear = (square * centred).mean(axis=(1, 2)) < square.mean(axis=(1, 2)) ** 1.5
    return clear if clear.sum() >= _FEWEST_CLEAR else np.ones(len(clear), bool)
