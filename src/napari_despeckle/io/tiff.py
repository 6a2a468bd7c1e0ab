"""TIFF in and out."""

import weakref
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_despeckle.io.picture import (
    LARGE_PIXELS,
    METRES,
    Axis,
    Picture,
    check_declared_size,
    in_pieces,
)
from napari_despeckle.io.tiff_damage import check_pixels, open_strictly

_KEY = "napari_despeckle"
_UNIT_NAMES = {"micron": "um", "µm": "um", "μm": "um", "\\u00B5m": "um"}


def read_tiff(path: Path) -> Picture:
    with open_strictly(path) as file:
        series: Any = file.series[0]
        page, lazy = series.keyframe, series.size >= LARGE_PIXELS
        check_declared_size(path, series.nbytes, in_memory=not lazy)
        check_pixels(series)
        data = _open_lazily(path, series) if lazy else series.asarray()
        letters = series.axes
        rgb = page.photometric.name in ("RGB", "YCBCR") and "S" in letters
        if "S" in letters:
            # Samples that are not colour are channels, to be filtered one by one.
            data = np.moveaxis(data, letters.index("S"), -1 if rgb else 0)
            letters = ("" if rgb else "C") + letters.replace("S", "")
        if page.photometric.name == "PALETTE" and not file.is_imagej:
            data, rgb = (page.colormap.T >> 8).astype(np.uint8)[np.asarray(data)], True
        elif page.photometric.name == "MINISWHITE" and data.dtype.kind == "u":
            data = (1 << page.bitspersample) - 1 - data
        count = len(file.series)
        notes = (f"Only the first of its {count} image series was read.",) * (count > 1)
        return Picture(data, rgb, _axes(file, page, letters), notes)


def _open_lazily(path: Path, series: Any) -> Any:
    import dask.array as da
    import zarr

    if series.dataoffset is not None:
        return da.from_array(tifffile.memmap(path, mode="r"), name=False)
    store: Any = tifffile.imread(path, aszarr=True, level=0)
    array = zarr.open(store, mode="r")
    weakref.finalize(array, store.close)
    return in_pieces(array, "TIFF")


def _axes(file: Any, page: Any, letters: str) -> tuple[Axis, ...]:
    ours = _stored(file).get("axes")
    if ours and len(ours) == len(letters):
        return tuple(Axis(*axis) for axis in ours)
    steps: dict[str, tuple[float, str]] = {}
    imagej = file.imagej_metadata or {}
    if file.is_ome:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        for letter in "ZYX":
            if size := pixels.get(f"PhysicalSize{letter}"):
                steps[letter] = (size, pixels.get(f"PhysicalSize{letter}Unit", "um"))
    # Resolutions by the inch are a printer's, not a scanner's.
    elif unit := imagej.get("unit") or (page.resolutionunit == 3 and "cm"):
        steps = {a: (1 / r, unit) for a, r in zip("XY", page.resolution, strict=True) if r}
        if imagej.get("spacing"):
            steps["Z"] = (imagej["spacing"], unit)
    steps = {a: (float(step), _UNIT_NAMES.get(unit, unit)) for a, (step, unit) in steps.items()}
    return tuple(Axis(a.lower(), *steps.get(a, ())) for a in letters)


def _stored(file: Any) -> dict[str, Any]:
    return (file.shaped_metadata or [{}])[0].get(_KEY, {})


def tiff_metadata(path: Path) -> dict[str, Any]:
    """What `write_tiff` stored; empty for another program's file."""
    with open_strictly(path) as file:
        return _stored(file)


def write_tiff(path: Path, picture: Picture, metadata: dict[str, Any]) -> None:
    options: dict[str, Any] = {}
    plane = picture.axes[:-3:-1]
    if plane and all(axis.unit in METRES for axis in plane):
        per_centimetre = [1e-2 / (axis.step * METRES[axis.unit]) for axis in plane]
        options = {"resolution": per_centimetre, "resolutionunit": "CENTIMETER"}
    axes = [[axis.label, axis.step, axis.unit] for axis in picture.axes]
    tifffile.imwrite(
        path,
        picture.data,
        photometric="rgb" if picture.rgb else "minisblack",
        metadata={_KEY: metadata | {"axes": axes}},
        **options,
    )
