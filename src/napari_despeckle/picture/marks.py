"""Calipers, lines, boxes and text that were drawn over a scan.

They are thin, sharper than the grain allows, and often of one value, their *ink*.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_despeckle.numerics.compiled import Array, f32
from napari_despeckle.numerics.morphology import dilated, grown, opened
from napari_despeckle.numerics.windows import Window, window_sum

# The limits were set on real B-modes with and without marks, so that speckle is seldom taken.
# In mean steps between neighbouring pixels, of which Gaussian noise's deviation is 1.25: the edge
# of any mark, that of one in a known ink, the rim of a mark, and the liveliest tissue.
_SHARP, _IN_INK, _RIM, _LIVELIEST = 6.0, 2.0, 4.0, 3.0
# A mark is this many mean deviations brighter than its surroundings.
_BRIGHT = 1.5
# One step takes this share of that brightness away.
_BARE = 0.7
# A step of one pixel is under this share of a step of three where the grain is 3 px or more. An
# axis counts only if its share is within this factor of the smoother axis's.
_SMOOTH, _AS_SMOOTH = 0.6, 1.1
# In pixels: the widest stroke, the gap in a dotted line, and a line with and without one value.
_WIDEST, _REACH, _LINE, _RULED = 3, 10, 5, 21
_LEAST_INK_SHARE = 0.15
# Tiles start at multiples of this, so they agree on the cells.
_CELL = 8
# The usual step is this quantile of the means over runs of so many pixels.
_USUAL, _RUN = 0.6, 16


def _lines(array: Array, axis: int, start: int | None, stop: int | None) -> Array:
    return array[start:stop] if axis == 0 else array[:, start:stop]


def _steps(values: Array, valid: Array, axis: int) -> Array:
    """From the pixel before, where both are valid."""
    steps = np.zeros_like(values)
    later, earlier = _lines(values, axis, 1, None), _lines(values, axis, 0, -1)
    pairs = _lines(valid, axis, 1, None) & _lines(valid, axis, 0, -1)
    np.subtract(later, earlier, out=_lines(steps, axis, 1, None), where=pairs)
    return steps


def _coarse_mean(values: Array) -> Array:
    """Over the cell of each pixel and the eight around it."""
    padded = np.pad(values, [(0, -side % _CELL) for side in values.shape], "symmetric")
    rows = padded.reshape(-1, _CELL, padded.shape[1]).sum(axis=1)
    cells = rows.reshape(len(rows), -1, _CELL).sum(axis=2) / f32(_CELL**2)
    means = Window.box([1, 1], cells.shape, None).mean(cells)
    return means.repeat(_CELL, 1)[:, : values.shape[1]].repeat(_CELL, 0)[: len(values)]


def _ridges(rises: Array, falls: Array, axis: int) -> Array:
    """Runs of a few pixels that start at a rise and end before a fall."""
    found = np.zeros_like(rises)
    for width in range(1, _WIDEST + 1):
        starts = _lines(rises, axis, 0, -width) & _lines(falls, axis, width, None)
        for offset in range(width):
            _lines(found, axis, offset, offset - width)[:] |= starts
    return found


def _near(area: Array, reach: int) -> Array:
    """How many pixels of `area` are within reach."""
    return window_sum(area, [np.ones(2 * reach + 1)] * 2)


def _straight(area: Array, axis: int, length: int) -> Array:
    """The parts of `area` that run across `axis` for this length."""
    return opened(area, [0 if other == axis else length // 2 for other in (0, 1)])


class _Plane:
    """A plane's steps along both axes, in units of the mean step around each pixel."""

    def __init__(self, values: Array, valid: Array, usual: tuple[float, float]) -> None:
        self.values, self.valid = np.where(valid, values, f32(0)), valid
        self.steps = []
        for axis, size in enumerate(usual):
            steps = _steps(self.values, valid, axis)
            # Bright tissue takes larger steps. The cap keeps text from passing for such tissue.
            local = _coarse_mean(np.minimum(abs(steps), f32(_LIVELIEST * size)))
            self.steps.append(steps / np.maximum(local, f32(size / 2)))

    def ridges(self, axis: int, limit: float, valleys: bool = False) -> Array:
        rises, falls = self.steps[axis] > limit, self.steps[axis] < -limit
        found = _ridges(rises, falls, axis)
        return found | _ridges(falls, rises, axis) if valleys else found

    def lines(self) -> Array:
        """Thin, straight and of one value. Clipped speckle makes short ones by itself."""
        ends = (self.values == self.values.min()) | (self.values == self.values.max())
        return self._level_lines(_LINE) & ~ends | self._level_lines(2 * _LINE + 1)

    def _level_lines(self, length: int) -> Array:
        down, across = (
            _straight(self.ridges(axis, _IN_INK, True) & (self.steps[1 - axis] == 0), axis, length)
            for axis in (0, 1)
        )
        return down | across

    def sharp(self, smooth: tuple[bool, bool]) -> Array:
        """Thin, bright, and sharp along an axis on which the grain is wide.

        Along the beam anatomy can be as sharp, so there they must be straight, or join the others.
        """
        ridges = [self.ridges(axis, _SHARP) for axis in (0, 1)]
        found = np.zeros_like(self.valid)
        if not any(smooth) or not (ridges[0].any() or ridges[1].any()):
            return found
        # Two nulls of the speckle also leave a sharp ridge between them, but a dim one.
        excess = self.values - _coarse_mean(self.values)
        bright = excess > _coarse_mean(abs(excess)) * f32(_BRIGHT)
        for axis, ridge in enumerate(ridges):
            ridge &= bright
            found |= (
                self._bare(ridge, axis, excess) if smooth[axis] else _straight(ridge, axis, _RULED)
            )
        # A few such pixels are the core of a point target, unless they are sharp all round.
        found &= (_near(found, _REACH) >= _LINE) | (
            ridges[0] & ridges[1] & self._bare(found, 0, excess)
        )
        return grown(found, ridges[0] | ridges[1], _REACH)

    def _bare(self, ridge: Array, axis: int, excess: Array) -> Array:
        """The part of `ridge` that has no skirt along `axis`, as an echo would."""
        at = np.unravel_index(np.flatnonzero(ridge), ridge.shape)

        def beside(offset: int) -> Array:
            moved = np.clip(at[axis] + offset, 0, ridge.shape[axis] - 1)
            return excess[(moved, at[1]) if axis == 0 else (at[0], moved)]

        def falls(way: int) -> Array:
            steps = [beside(way * n) - beside(way * (n + 1)) for n in range(_WIDEST)]
            return np.max(steps, axis=0) > _BARE * excess[at]

        bare = np.zeros_like(ridge)
        bare[at] = falls(1) & falls(-1)
        return bare


@dataclass(frozen=True)
class Marks:
    steps: tuple[float, float]
    """The tissue's usual step between neighbouring pixels, down and across."""
    smooth: tuple[bool, bool]
    """Whether the grain rules out sharp steps along each axis."""
    inks: tuple[float, ...] = ()

    @classmethod
    def learn(cls, planes: Sequence[tuple[Array, Array]], display: bool) -> "Marks | None":
        """None if no mark could be told from this speckle."""
        # Data that were never rounded repeat no value by chance, and mostly have no marks.
        rounded = [plane for plane in planes if display or _repeats_a_value(plane[0])]
        if not rounded:
            return None
        (down, down_far), (across, across_far) = (_usual_steps(planes, axis) for axis in (0, 1))
        if not down or not across:
            return None
        ratios = (down / down_far if down_far else 1, across / across_far if across_far else 1)
        limit = min(_SMOOTH, _AS_SMOOTH * min(ratios)) if display else 0
        smooth = (ratios[0] < limit, ratios[1] < limit)
        drawn = []
        for values, valid in rounded:
            plane = _Plane(values, valid, (down, across))
            drawn.append(values[plane.lines() | plane.sharp(smooth)])
        values, counts = np.unique(np.concatenate(drawn), return_counts=True)
        inks = values[counts >= max(_LINE, _LEAST_INK_SHARE * counts.sum())].tolist()
        return cls((down, across), smooth, tuple(inks)) if inks or any(smooth) else None

    def find(self, values: Array, valid: Array) -> Array:
        """True on the marks of a plane."""
        plane = _Plane(values, valid, self.steps)
        found = plane.sharp(self.smooth)
        if self.inks:
            inked = np.isin(values, self.inks) & valid
            down, across = (plane.ridges(axis, _IN_INK, True) & inked for axis in (0, 1))
            found |= (down & across) | _straight(down, 0, _LINE) | _straight(across, 1, _LINE)
        if not found.any():
            return found
        # A lone bright pixel is a point target, or chance.
        found &= _near(found, _REACH) > 1.5
        if self.inks:
            found |= grown(found & inked, inked, _REACH)
        return found | self._soft_rim(plane, found)

    def _soft_rim(self, plane: _Plane, found: Array) -> Array:
        """The pixels that antialiasing or JPEG brightened beside a mark."""
        beside = dilated(found, (1, 1)) & ~found & plane.valid
        around = Window.box([3, 3], found.shape, plane.valid & ~found & ~beside).mean(plane.values)
        return beside & (plane.values - around > f32(_RIM * max(self.steps)))


def _repeats_a_value(values: Array) -> bool:
    return bool((values[1:] == values[:-1]).any() or (values[:, 1:] == values[:, :-1]).any())


def _usual_steps(planes: Sequence[tuple[Array, Array]], axis: int) -> tuple[float, float]:
    """The mean size of a step of one pixel and of three, on the livelier half of the picture."""
    means = [np.empty((0, 2))]
    for values, valid in planes:
        stride = values.size // 40_000 + 1
        lines, inside = (np.moveaxis(part, axis, 1)[::stride] for part in (values, valid))
        length = lines.shape[1] // _RUN * _RUN
        runs = lines[:, :length].reshape(-1, _RUN)[inside[:, :length].reshape(-1, _RUN).all(axis=1)]
        sizes = [abs(runs[:, lag:] - runs[:, :-lag]).mean(axis=1, dtype=float) for lag in (1, 3)]
        means.append(np.transpose(sizes))
    found = np.concatenate(means)
    found = found[found[:, 0] > 0]
    one, three = np.quantile(found, _USUAL, axis=0) if len(found) else (0, 0)
    return float(one), float(three)
