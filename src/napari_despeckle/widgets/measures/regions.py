"""Each drawn region's figures before and after, on one frame or on all of a loop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_despeckle.numerics.compiled import Array
from napari_despeckle.picture.colour import brightness
from napari_despeckle.quality.contrast import contrast_between, level_of
from napari_despeckle.widgets.layers import geometry
from napari_despeckle.widgets.layers.regions import Outline, filled
from napari_despeckle.widgets.layers.slices import SourceSlice
from napari_despeckle.widgets.request import Progress, Request

FIGURES = ("mean", "deviation", "enl", "cnr", "gcnr")
Figures = dict[str, float | None]


@dataclass(frozen=True)
class Cutout:
    """The box around one shape in the source and the result, frames first. It may be lazy."""

    number: int
    points: Array
    source: Any
    result: Any

    @classmethod
    def of(cls, place: SourceSlice, result: Any, shape: Outline, along: int | None) -> "Cutout":
        """`along` is the axis of a loop's frames, or None for the frame of `place` alone."""
        index, sides = list(place.index), geometry.shape_of(place.layer)
        for axis, values in zip(place.axes, shape.points.T, strict=True):
            start = int(np.clip(np.floor(values.min()), 0, sides[axis] - 1))
            index[axis] = slice(start, int(np.clip(values.max() + 2, start + 1, sides[axis])))
        points = shape.points - [index[axis].start for axis in place.axes]
        box = replace(place, index=tuple(index))
        return cls(shape.number, points, box.frames(place.layer, along), box.frames(result, along))

    def values(self, frame: int, fill: Any) -> tuple[Array, Array]:
        """Black pixels count, though a filter leaves them out: they may be a cyst."""
        before, after = (_grey(np.asarray(part[frame])) for part in (self.source, self.result))
        inside = filled([self.points], before.shape) & np.isfinite(before) & np.isfinite(after)
        if isinstance(fill, int | float):
            inside &= before != fill
        return before[inside], after[inside]


def _grey(pixels: Array) -> Array:
    if pixels.ndim == 3:
        return brightness(pixels)
    return abs(pixels) if pixels.dtype.kind == "c" else pixels


@dataclass(frozen=True)
class RegionRow:
    frame: int
    number: int
    pixels: int
    before: Figures
    after: Figures


def measure(
    yardstick: Request,
    place: SourceSlice,
    cutouts: Sequence[Cutout],
    background: int,
    progress: Progress,
) -> list[RegionRow]:
    """By frame, then by region. Contrast is against the region numbered `background`."""
    domain, fill = yardstick.noise_at(place.index).domain, yardstick.arguments["nodata"]
    rows, count = [], len(cutouts[0].source)
    for frame in range(count):
        progress(frame / count)
        values = {cutout.number: cutout.values(frame, fill) for cutout in cutouts}
        for number, own in values.items():
            other = (None, None) if number == background else values[background]
            figures = (_figures(*pair, domain) for pair in zip(own, other, strict=True))
            rows.append(RegionRow(frame, number, own[0].size, *figures))
    return rows


def _figures(values: Array, background: Array | None, domain: str) -> Figures:
    found: Figures = dict.fromkeys(FIGURES)
    if values.size:
        level = level_of(values, domain)
        found |= {"mean": level.mean, "deviation": level.deviation, "enl": level.looks}
    if values.size and background is not None and background.size:
        contrast = contrast_between(values, background, domain)
        found |= {"cnr": contrast.cnr, "gcnr": contrast.gcnr}
    return found
