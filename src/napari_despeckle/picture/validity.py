"""Which pixels are data. The rules are local, so a tile and the whole image agree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from napari_despeckle.errors import DespeckleError
from napari_despeckle.noise.fit import classify
from napari_despeckle.noise.fit.patches import Crop
from napari_despeckle.numerics.compiled import Array, single
from napari_despeckle.picture.colour import Palette, brightness
from napari_despeckle.picture.marks import Marks
from napari_despeckle.picture.repeats import find_factors
from napari_despeckle.picture.surround import Blanks

# The inks of marks are learnt from this many planes of a stack.
_PLANES_FOR_MARKS = 3
_MOST_REMEMBERED = 1 << 20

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


class _Latest:
    """The last answer, since the survey and the run of a still picture ask the same."""

    def __init__(self) -> None:
        self._entry: tuple[Array, Array, Array] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def recall(self, values: Array, present: Array, find: Callable[[Array, Array], Array]) -> Array:
        entry = self._entry
        if entry and np.array_equal(entry[0], values) and np.array_equal(entry[1], present):
            return entry[2].copy()
        valid = find(values, present)
        if values.size <= _MOST_REMEMBERED and not np.array_equal(valid, present):
            self._entry = (values.copy(), present, valid.copy())
        return valid


@dataclass(frozen=True)
class PixelRules:
    nodata: NoData
    palette: Palette | None = None
    blanks: Blanks | None = None
    marks: Marks | None = None
    _latest: _Latest = field(default_factory=_Latest, compare=False, repr=False)

    @classmethod
    def learn(
        cls, pieces: Sequence[tuple[Array, Array | None]], nodata: NoData, palette: Palette | None
    ) -> "PixelRules":
        """From pieces of an image, each with its mask."""
        plain = cls(None if nodata == "auto" else nodata, palette)
        if nodata != "auto":
            return plain
        split = [plain.split(*piece) for piece in pieces]
        crops = [Crop(values, valid, ()) for values, valid in split]
        sample = classify.pixel_sample(crops)
        counts = not palette and classify.is_counts(sample)
        display = bool(palette or classify.is_display(crops, sample)) and not counts
        planes = [
            (values[plane], valid[plane])
            for values, valid in split[:_PLANES_FOR_MARKS]
            for plane in [tuple(side // 2 for side in values.shape[:-2])]
        ]
        # Repeated pixels and photon counts are sharp and of one value by themselves.
        marks = None if counts else Marks.learn(planes, display)
        if marks and find_factors(crops) != (1, 1):
            marks = None
        return cls(None, palette, Blanks.learn(split, counts, display), marks)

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
            for plane in np.ndindex(*values.shape[:-2]):
                valid[plane] &= ~self.palette.overlay(raw[plane], values[plane])
        if self.blanks:
            valid = self._latest.recall(values, valid, partial(self._without_graphics, self.blanks))
        return values, valid

    def _without_graphics(self, blanks: Blanks, values: Array, present: Array) -> Array:
        valid = present.copy()
        for plane in np.ndindex(*values.shape[:-2]):
            valid[plane] &= ~blanks.areas(values[plane], present[plane])
            if self.marks:
                valid[plane] &= ~self.marks.find(values[plane], present[plane])
        return valid


def _check_fits_float32(raw: Array, values: Array, wanted: Array) -> None:
    overflow = wanted & np.isinf(values) & np.isfinite(raw)
    sizes = abs(raw[::4, ::4][wanted[::4, ::4]])
    sizes = sizes[sizes > 0]
    if overflow.any() or (sizes.size and np.mean(sizes < 1e-36) > 0.5):
        raise DespeckleError(
            "The values lie outside the range of float32 (1e-36 to 3e38), in which the result "
            "is given. Rescale the image, or name its fill value as nodata."
        )
