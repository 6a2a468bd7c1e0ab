"""OME-Zarr in and out."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from napari_despeckle.errors import DespeckleError
from napari_despeckle.io.picture import Axis, Picture, decoding, in_pieces

_KEY = "napari_despeckle"
_UNITS = {
    "m": "meter", "cm": "centimeter", "mm": "millimeter", "um": "micrometer", "nm": "nanometer",
    "s": "second", "ms": "millisecond",
}  # fmt: skip
_KINDS = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_COARSEST_SIDE = 2048


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def zarr_metadata(path: Path) -> dict[str, Any]:
    """What `write_zarr` stored; empty for another program's data."""
    with decoding("zarr"):
        stored: Any = zarr.open(path, mode="r").attrs.get(_KEY, {})
        return dict(stored)


def read_zarr(path: Path) -> Picture:
    """The finest level of an OME-Zarr image (0.4 or 0.5), or a plain zarr array."""
    with decoding("OME-Zarr"):
        node: Any = zarr.open(path, mode="r")
        if isinstance(node, zarr.Array):
            return Picture(in_pieces(node, "zarr"))
        scales = node.attrs.get("ome", node.attrs).get("multiscales")
        if not scales:
            raise DespeckleError("The zarr group has no multiscales. Name the image inside it.")
        finest = scales[0]["datasets"][0]
        data = in_pieces(node[finest["path"]], "zarr")
        steps = np.ones(data.ndim)
        for owner in (finest, scales[0]):
            for change in owner.get("coordinateTransformations", []):
                steps *= change.get("scale", 1)
        short = {name: unit for unit, name in _UNITS.items()}
        named: Any = [a if isinstance(a, dict) else {"name": a} for a in scales[0].get("axes", [])]
        axes = [
            Axis(
                axis["name"],
                float(step),
                short.get(axis.get("unit", ""), axis.get("unit", "pixel")),
            )
            for axis, step in zip(named, steps, strict=False)
        ]
        colour = node.attrs.get(_KEY, {}).get("colour_axis")
        if colour is None:
            return Picture(data, False, tuple(axes))
        del axes[colour]
        return Picture(da.moveaxis(data, colour, -1), True, tuple(axes))


def _letters(picture: Picture) -> list[str]:
    count = picture.data.ndim - bool(picture.rgb)
    known = "t" + "c" * (not picture.rgb) + "zyx"
    if count > len(known):
        raise DespeckleError("OME-Zarr holds 5 axes at most. Write TIFF with --format tiff.")
    given = [axis.label[:1].lower() for axis in picture.axes]
    usable = given and given == [letter for letter in known if letter in given]
    return given if usable else list(known[-count:] if count != 4 else "tzyx")


def write_zarr(outputs: Sequence[tuple[Path, Picture]], metadata: dict[str, Any]) -> None:
    """Version 0.5. All the pictures come from one pass over their shared computation."""
    groups, sources, targets = [], [], []
    for path, picture in outputs:
        data, letters = da.asarray(picture.data), _letters(picture)
        axes = list(picture.axes or map(Axis, letters))
        colour = int(letters[0] == "t") if picture.rgb else None
        if colour is not None:
            data = da.moveaxis(data, -1, colour)
            letters.insert(colour, "c")
            axes.insert(colour, Axis("c"))
        group = zarr.create_group(path)
        group.attrs[_KEY] = metadata | {"colour_axis": colour}
        # One chunk a task, so that no two tasks write to one file.
        data = data.rechunk(tuple(sizes[0] for sizes in data.chunks))
        groups.append((group, letters, axes))
        sources.append(data)
        targets.append(_level(group, "0", data, letters))
    da.store(sources, targets, lock=False)
    for (group, letters, axes), level in zip(groups, targets, strict=True):
        _add_pyramid(group, level, letters, axes)


def _level(group: Any, name: str, data: Any, letters: list[str]) -> Any:
    return group.create_array(
        name, shape=data.shape, dtype=data.dtype, chunks=data.chunksize, dimension_names=letters
    )


def _add_pyramid(group: Any, level: Any, letters: list[str], axes: list[Axis]) -> None:
    """Coarser levels, without which a viewer would load a large image whole."""
    datasets: list[dict[str, Any]] = []
    steps = [axis.step for axis in axes]
    while True:
        transform = [{"type": "scale", "scale": steps}]
        datasets.append({"path": str(len(datasets)), "coordinateTransformations": transform})
        if max(level.shape[-2:]) <= _COARSEST_SIDE:
            break
        halved = da.from_zarr(level)[..., ::2, ::2].rechunk(level.chunks)
        level = _level(group, str(len(datasets)), halved, letters)
        da.store(halved, level, lock=False)
        steps = [*steps[:-2], 2 * steps[-2], 2 * steps[-1]]
    described = [
        {"name": letter, "type": _KINDS[letter]}
        | ({"unit": _UNITS[axis.unit]} if axis.unit in _UNITS else {})
        for letter, axis in zip(letters, axes, strict=True)
    ]
    group.attrs["ome"] = {
        "version": "0.5",
        "multiscales": [{"axes": described, "datasets": datasets}],
    }
