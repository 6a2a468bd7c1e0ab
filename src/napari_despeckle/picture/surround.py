"""The blank areas of a picture: the black around a scan, and saturation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_despeckle.numerics.compiled import Array, f32
from napari_despeckle.numerics.morphology import grown, opened
from napari_despeckle.numerics.windows import Window, window_sum

# In pixels. A smaller black spot is dark data.
_SURROUND_AREA, _BORDER_AREA = 48, 6
# An island in the black that holds no solid square of this side is text or graphics.
_TISSUE_SIDE = 9
# Speckle reaches a value by itself if it does so in this many short runs, at least.
_SCATTERED_RUNS, _SCATTERED_SHARE = 40, 0.002
# Chance fills no square of this many median runs a side: its odds are about 2^-(5²).
_SOLID_RUNS = 5
# Shares of the picture's range. Tissue darker than the first is clipped to black here and there,
# and JPEG rings by less than the second.
_DIM, _RINGING = 0.3, 0.06
_RINGING_REACH = 7
# Set on real screenshots. A picture with this share of flat cells is a drawing. A plateau is a
# surround if it lies in this lowest share of the range, and covers this share of the picture.
_DRAWING, _DARK, _PLATEAU_SHARE = 0.85, 0.25, 0.02
# From the same. Ringing and the gaps in text stay under these shares of the height around them.
_FAINT, _GLOOMY = 0.2, 0.25
# A square of tissue is filled to the first share, and gloomy to the second at most.
_FILLED, _MOST_GLOOM = 0.95, 0.2
_LARGEST_BOX = 31


@dataclass(frozen=True)
class Blanks:
    """Values whose large areas hold no speckle."""

    values: tuple[float, ...] = ()
    """Every connected area of these counts."""
    reached: tuple[tuple[float, tuple[int, int]], ...] = ()
    """Speckle reaches these by itself, so only areas that hold a box of this size count."""
    span: float = 0.0
    """The range of a picture that was rendered for a screen, and otherwise 0."""

    @classmethod
    def learn(cls, pieces: Sequence[tuple[Array, Array]], counts: bool, display: bool) -> "Blanks":
        """Zero, and the dark or saturated values that form plateaus in a noisy image."""
        if counts:
            return cls((), ((0.0, _solid_box(pieces, 0) or (_TISSUE_SIDE,) * 2),))
        levels, is_flat = _plateaus(pieces)
        if not levels.size or is_flat.mean() > _DRAWING:
            return cls((0.0,))
        low, high = float(levels.min()), float(levels.max())
        plateaus, sizes = np.unique(levels[is_flat], return_counts=True)
        dark = (plateaus < low + _DARK * (high - low)) & (sizes > _PLATEAU_SHARE * levels.size)
        values, span = (0.0, *plateaus[dark].tolist()), high - low if display else 0.0
        if high not in plateaus:
            return cls(values, (), span)
        box = _solid_box(pieces, high)
        return cls(values, ((high, box),), span) if box else cls((*values, high), (), span)

    def areas(self, values: Array, valid: Array) -> Array:
        """True where a plane is blank, or holds only thin things amid the blank."""
        blank = np.zeros(values.shape, bool)
        for value in self.values:
            blank |= values == value
        blank &= valid
        found = _large(blank) if blank.any() else blank
        if found.any() and min(values.shape) >= 3 * _TISSUE_SIDE:
            found = self._with_islands(found, blank, values, valid)
        for value, box in self.reached:
            found = found | opened((values == value) & valid, [side // 2 for side in box])
        return found

    def _with_islands(self, large: Array, blank: Array, values: Array, valid: Array) -> Array:
        taps = [np.ones(_TISSUE_SIDE)] * 2
        hollow = np.zeros_like(large)
        if self.span:
            wide = [np.ones(2 * _RINGING_REACH + 5)] * 2
            black = Window(wide, values.shape, large).mean(values) if self.values[1:] else f32(0)
            height = np.where(valid & ~large, abs(values - black), f32(0)) / f32(self.span)
            # The mean height nearby, weighed by height, so that the black does not count.
            around = window_sum(height * height, wide) / (window_sum(height, wide) + f32(1e-9))
            # Ringing frays the edge of bright tissue, and clipping that of dim tissue.
            faint = (height < np.minimum(around * f32(_FAINT), f32(_RINGING))) & valid
            large = grown(large, faint, _RINGING_REACH)
            blank = blank | large
            gaps = large & (around < _DIM) & ~opened(large, [_TISSUE_SIDE // 2] * 2)
            large, blank = large & ~gaps, blank & ~gaps
            # Ringing fills the gaps of bright text, which must not pass for solid tissue.
            gloom = (height < around * f32(_GLOOMY)) & (around > _DIM)
            hollow = window_sum(gloom, taps) > _MOST_GLOOM * _TISSUE_SIDE**2
        labels, count = ndimage.label(~large)
        solid = (window_sum(~blank, taps) > _FILLED * _TISSUE_SIDE**2) & ~hollow
        tissue = np.zeros(count + 1, bool)
        tissue[labels[solid]] = True
        tissue[0] = False
        return ~tissue[labels]


def _plateaus(pieces: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The centres of 3 x 3 cells other than zero, and whether each cell is of one value."""
    seen, flat = [np.empty(0)], [np.empty(0, bool)]
    windows = [(..., slice(y, y - 3, 3), slice(x, x - 3, 3)) for y in range(3) for x in range(3)]
    for values, valid in pieces:
        centre = values[windows[4]]
        inside = np.logical_and.reduce([valid[window] for window in windows]) & (centre != 0)
        seen.append(centre[inside])
        flat.append(np.logical_and.reduce([values[w] == centre for w in windows])[inside])
    return np.concatenate(seen), np.concatenate(flat)


def _solid_box(pieces: Sequence[tuple[Array, Array]], value: float) -> tuple[int, int] | None:
    """A box that speckle does not fill with `value`, or None if it seldom reaches that at all."""
    hits = [(values == value) & valid for values, valid in pieces]
    sides = []
    for axis in (-2, -1):
        lines = [np.moveaxis(hit, axis, -1)[..., ::2, :] for hit in hits]
        edges = [np.flatnonzero(np.diff(line, prepend=False, append=False)) for line in lines]
        runs = np.concatenate([ends[1::2] - ends[::2] for ends in edges])
        if len(runs) < max(_SCATTERED_RUNS, _SCATTERED_SHARE * sum(line.size for line in lines)):
            return None
        sides.append(int(np.clip(_SOLID_RUNS * np.median(runs), _TISSUE_SIDE, _LARGEST_BOX)) | 1)
    return sides[0], sides[1]


def _large(blank: Array) -> Array:
    labels, _ = ndimage.label(blank)
    areas = np.bincount(labels[blank], minlength=1)
    large = areas >= _SURROUND_AREA
    border = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    large[border] |= areas[border] >= _BORDER_AREA
    return large[labels]
