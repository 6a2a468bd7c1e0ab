"""Binary morphology by shifts, which for small elements is many times faster than SciPy's."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from napari_despeckle.numerics.compiled import Array


def dilated(area: Array, radii: Sequence[int]) -> Array:
    """By a box of 2 radius + 1 pixels along each axis."""
    area = area.copy()
    for axis, radius in enumerate(radii):
        lines, reached = area.swapaxes(0, axis), 0
        while reached < radius:
            shift = min(reached + 1, radius - reached)
            before = lines.copy(order="K")
            lines[shift:] |= before[:-shift]
            lines[:-shift] |= before[shift:]
            reached += shift
    return area


def highest(values: Array, radius: int) -> Array:
    """The maximum over a square of a plane. The radius is odd."""
    values = values.copy()
    for lines in (values, values.T):
        for shift in [1] + [2] * (radius // 2):
            before = lines.copy(order="K")
            np.maximum(lines[shift:], before[:-shift], out=lines[shift:])
            np.maximum(lines[:-shift], before[shift:], out=lines[:-shift])
    return values


def opened(area: Array, radii: Sequence[int]) -> Array:
    """The part of `area` that a box can sweep. The box may hang over the border by half."""
    return dilated(~dilated(~area, radii), radii)


def grown(seeds: Array, within: Array, steps: int) -> Array:
    """`seeds`, and what can be reached from them through `within` in so many steps."""
    # Eight pixels to a byte, along the last axis.
    reached, allowed = np.packbits(seeds, -1), np.packbits(within | seeds, -1)
    for _ in range(steps):
        wider: Array = reached | reached << 1 | reached >> 1
        wider[..., 1:] |= reached[..., :-1] << 7
        wider[..., :-1] |= reached[..., 1:] >> 7
        wider = dilated(wider, [1] * (seeds.ndim - 1)) & allowed
        if np.array_equal(wider, reached):
            break
        reached = wider
    return np.unpackbits(reached, -1, seeds.shape[-1]).view(bool)


def between(area: Array, axis: int) -> Array:
    """From the first to the last pixel of `area` in each line of a plane along `axis`."""
    length = area.shape[axis]
    first = np.where(area.any(axis, keepdims=True), area.argmax(axis, keepdims=True), length)
    stop = length - np.flip(area, axis).argmax(axis, keepdims=True)
    places = np.expand_dims(np.arange(length, dtype=np.int32), 1 - axis)
    return (places >= first.astype(np.int32)) & (places < stop.astype(np.int32))


def by_cell(operation: np.ufunc, plane: Array, side: int) -> Array:
    """`plane` reduced over squares. Those at its far ends are filled up with zeros."""
    if len(plane) % side or plane.shape[1] % side:
        plane = np.pad(plane, [(0, -length % side) for length in plane.shape])
    rows = operation.reduce(plane.reshape(-1, side, plane.shape[1]), axis=1)
    return reduce(operation, (rows[:, offset::side] for offset in range(side)))
