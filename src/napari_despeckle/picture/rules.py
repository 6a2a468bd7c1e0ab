"""Which pixels of a picture are data."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from napari_despeckle.errors import DespeckleError
from napari_despeckle.numerics.compiled import Array, f32, single
from napari_despeckle.numerics.mirroring import mirrored
from napari_despeckle.picture.marks import find_marks, obstacles
from napari_despeckle.picture.regions import find_tissue
from napari_despeckle.picture.tint import Palette, brightness

# White is the value that so many of a sample of this size exceed.
_OUTLIERS, _SAMPLE = 20, 20_000

NoData = float | str | None


def checked_nodata(nodata: Any) -> NoData:
    if nodata is None or (isinstance(nodata, str) and nodata == "auto"):
        return nodata
    if not isinstance(nodata, Real) or isinstance(nodata, bool):
        raise DespeckleError(f'nodata must be a number, None or "auto", not {nodata!r}.')
    return float(nodata) if np.isfinite(float(nodata)) else None


def unmasked(data: Any, mask: Any, rgb: bool) -> tuple[Any, Any]:
    """Moves a NumPy masked array's own mask into `mask`."""
    if not np.ma.isMaskedArray(data):
        return data, mask
    absent = np.ma.getmaskarray(data)
    present = ~(absent.any(axis=-1) if rgb else absent)
    return data.data, present if mask is None else present & mask


@dataclass(frozen=True)
class PixelRules:
    nodata: float | None
    palette: Palette | None = None
    """For colour."""
    regions: bool = False
    """Whether to leave out what lies around the tissue."""
    marks: bool = False
    """Whether to leave out, besides, what was drawn on it."""

    def notes(self) -> tuple[str, ...]:
        return obstacles() if self.marks else ()

    def split(self, raw: Array, mask: Array | None) -> tuple[Array, Array]:
        """One float32 value a pixel, and whether that pixel is to be processed."""
        values, valid = self.present(raw, mask)
        for plane in np.ndindex(*values.shape[:-2]):
            if self.regions:
                valid[plane] &= self._tissue(values[plane], valid[plane])
            if self.palette:
                valid[plane] &= ~self.palette.overlay(np.ma.getdata(raw)[plane], values[plane])
        return values, valid

    def present(self, raw: Array, mask: Array | None) -> tuple[Array, Array]:
        """The same, with only what the caller left out and what is not finite."""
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
        if raw.dtype.kind in "fc" and raw.real.dtype.itemsize > 4 and not self.palette:
            _check_fits_float32(raw, values, wanted)
        return values, wanted & np.isfinite(values)

    def _tissue(self, values: Array, present: Array) -> Array:
        if not present.any():
            return present
        data = values.ravel() if present.all() else values[present]
        some = data[:: data.size // _SAMPLE | 1]
        rank = some.size - 1 - some.size * _OUTLIERS // _SAMPLE
        black, white = float(data.min()), float(np.partition(some, rank)[rank])
        if not white - black < np.finfo(np.float32).max / _SAMPLE:
            return present
        whole = present.all()
        tissue = find_tissue(
            values if whole else np.where(present, values, f32(np.nan)), black, white
        )
        if self.marks:
            shown = values if whole else mirrored(values, present)
            tissue &= ~find_marks(shown, tissue & present, black, white)
        return tissue


def has_white_ink(pieces: Sequence[tuple[Array, Array]], repeats: float) -> bool:
    """Whether many values are the highest, as where a label was burnt into linear data."""
    data = np.concatenate(
        [np.empty(0, np.float32), *(values[present] for values, present in pieces)]
    )
    top = data.max(initial=0)
    # A fill value lies far above all else.
    is_white = top / _SAMPLE < data.max(initial=0, where=data < top)
    return bool(is_white and np.count_nonzero(data == top) > _OUTLIERS * repeats)


def _check_fits_float32(raw: Array, values: Array, wanted: Array) -> None:
    overflow = wanted & np.isinf(values) & np.isfinite(raw)
    sizes = abs(raw[::4, ::4][wanted[::4, ::4]])
    sizes = sizes[sizes > 0]
    if overflow.any() or (sizes.size and np.mean(sizes < 1e-36) > 0.5):
        raise DespeckleError(
            "The values lie outside the range of float32 (1e-36 to 3e38), in which the result "
            "is given. Rescale the image, or name its fill value as nodata."
        )
