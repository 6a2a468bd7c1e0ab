"""Binary morphology by shifts, which for small elements is many times faster than SciPy's."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from napari_despeckle.numerics.compiled import Array, kernel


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


@kernel
def _grow(reached: Array, allowed: Array, wider: Array, pitch: int, steps: int) -> None:
    """On flat planes of 64 pixels to a word, whose rims are not allowed."""
    one, last = np.uint64(1), np.uint64(63)
    for _ in range(steps):
        for at in range(reached.size - 2):
            before, word, after = reached[at], reached[at + 1], reached[at + 2]
            wider[at + 1] = word | word << one | word >> one | before >> last | after << last
        inner, free, level, below = (
            reached[pitch:],
            allowed[pitch:],
            wider[pitch:],
            wider[2 * pitch :],
        )
        for at in range(below.size):
            inner[at] = (wider[at] | level[at] | below[at]) & free[at]


def _in_words(area: Array) -> Array:
    rows, columns = area.shape
    packed = np.zeros((rows + 2, columns // 64 * 8 + 8), np.uint8)
    packed[1:-1, : -(-columns // 8)] = np.packbits(area, 1, "little")
    return packed.view("<u8")


def grown(seeds: Array, within: Array, steps: int) -> Array:
    """`seeds`, and what can be reached from them through `within` in so many steps, in a plane."""
    reached, allowed = _in_words(seeds), _in_words(within | seeds).ravel()
    _grow(reached.ravel(), allowed, np.zeros_like(allowed), reached.shape[1], steps)
    return np.unpackbits(reached[1:-1].view(np.uint8), 1, seeds.shape[1], "little").view(bool)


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
