"""Which pixels are data. The rules are local, so a tile and the whole image agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import ndimage

from napari_despeckle.errors import DespeckleError
from napari_despeckle.numerics.compiled import Array, single
from napari_despeckle.numerics.windows import window_sum
from napari_despeckle.pipeline.colour import Palette, brightness
from napari_despeckle.pipeline.source import unmasked

# In pixels. A smaller black spot is dark data.
_SURROUND_AREA, _BORDER_AREA = 48, 6
# An island in the black that holds no solid square of this side is text or graphics.
_TISSUE_SIDE = 9

NoData = float | str | None


def checked_nodata(nodata: Any) -> NoData:
    if nodata is None or (isinstance(nodata, str) and nodata == "auto"):
        return nodata
    if not isinstance(nodata, Real) or isinstance(nodata, bool):
        raise DespeckleError(f'nodata must be a number, None or "auto", not {nodata!r}.')
    return float(nodata) if np.isfinite(float(nodata)) else None


@dataclass(frozen=True)
class PixelRules:
    nodata: NoData
    palette: Palette | None = None
    blanks: tuple[float, ...] = ()
    """Values whose large areas hold no speckle: the surround's black, and saturation."""

    @classmethod
    def learn(
        cls, pieces: Sequence[tuple[Array, Array | None]], nodata: NoData, rgb: bool
    ) -> "PixelRules":
        """From pieces of an image, each with its mask."""
        palette = None
        if rgb:
            lists = [
                (raw if mask is None else raw[mask]).reshape(-1, raw.shape[-1])[:, :3]
                for raw, mask in pieces
            ]
            pixels = np.concatenate([np.empty((0, 3)), *lists])
            pixels = pixels[np.isfinite(pixels).all(axis=1) & (pixels != nodata).any(axis=1)]
            palette = Palette.learn(pixels[:: len(pixels) // 50_000 | 1])
        plain = cls(None if nodata == "auto" else nodata, palette)
        if nodata != "auto":
            return plain
        return cls(None, palette, _blank_values([plain.split(*piece) for piece in pieces]))

    def split(self, raw: Array, mask: Array | None) -> tuple[Array, Array]:
        """One float32 value a pixel, and whether that pixel is to be processed."""
        raw, mask = unmasked(raw, mask, bool(self.palette))
        with np.errstate(over="ignore"):
            if self.palette:
                values = brightness(raw)
            else:
                values = single(abs(raw) if raw.dtype.kind == "c" else raw)
            wanted = np.ones(values.shape, bool) if mask is None else mask.copy()
            if self.nodata is not None:
                missing = raw == self.nodata
                wanted &= ~(missing[..., :3].all(axis=-1) if self.palette else missing)
        valid = wanted & np.isfinite(values)
        if raw.dtype.kind in "fc" and raw.real.dtype.itemsize > 4 and not self.palette:
            _check_fits_float32(raw, values, wanted)
        if self.palette:
            valid &= ~self.palette.overlay(raw, values)
        blank = np.zeros(values.shape, bool)
        for value in self.blanks:
            blank |= values == value
        blank &= valid
        if blank.any():
            for plane in np.ndindex(*values.shape[:-2]):
                valid[plane] &= ~_surround(blank[plane])
        return values, valid


def _check_fits_float32(raw: Array, values: Array, wanted: Array) -> None:
    overflow = wanted & np.isinf(values) & np.isfinite(raw)
    sizes = abs(raw[::4, ::4][wanted[::4, ::4]])
    sizes = sizes[sizes > 0]
    if overflow.any() or (sizes.size and np.mean(sizes < 1e-36) > 0.5):
        raise DespeckleError(
            "The values lie outside the range of float32 (1e-36 to 3e38), in which the result "
            "is given. Rescale the image, or name its fill value as nodata."
        )


def _blank_values(pieces: Sequence[tuple[Array, Array]]) -> tuple[float, ...]:
    """Zero, and the dark or saturated values that form plateaus in an otherwise noisy image."""
    seen, flat = [np.empty(0)], [np.empty(0, bool)]
    for values, valid in pieces:
        windows = [
            (..., slice(y, y - 3, 3), slice(x, x - 3, 3)) for y in range(3) for x in range(3)
        ]
        centre = values[windows[4]]
        inside = np.logical_and.reduce([valid[window] for window in windows]) & (centre != 0)
        seen.append(centre[inside])
        flat.append(np.logical_and.reduce([values[w] == centre for w in windows])[inside])
    levels, level = np.concatenate(seen), np.concatenate(flat)
    if not level.any() or level.mean() > 0.85:
        return (0.0,)
    low, high = levels.min(), levels.max()
    plateaus, counts = np.unique(levels[level], return_counts=True)
    dark = (plateaus < low + 0.25 * (high - low)) & (counts > 0.02 * levels.size)
    return (0.0, *(float(value) for value in plateaus[dark | (plateaus == high)]))


def _surround(blank: Array) -> Array:
    """The large blank areas of a plane, and the thin islands in them."""
    labels, _ = ndimage.label(blank)
    areas = np.bincount(labels[blank], minlength=1)
    large = areas >= _SURROUND_AREA
    border = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    large[border] |= areas[border] >= _BORDER_AREA
    if not large.any():
        return np.zeros_like(blank)
    surround = large[labels]
    if min(blank.shape) < 3 * _TISSUE_SIDE:
        return surround
    labels, count = ndimage.label(~surround)
    solid = window_sum(~blank, [np.ones(_TISSUE_SIDE)] * 2) > 0.95 * _TISSUE_SIDE**2
    tissue = np.zeros(count + 1, bool)
    tissue[labels[solid]] = True
    tissue[0] = False
    return ~tissue[labels]
