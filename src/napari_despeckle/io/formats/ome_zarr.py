"""OME-Zarr in and out."""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from napari_despeckle.errors import DespeckleError
from napari_despeckle.io.axes import LONG_NAMES, METRES, SECONDS, Axis, letters, role, short_unit
from napari_despeckle.io.computing import Computer
from napari_despeckle.io.decoding import in_pieces
from napari_despeckle.io.picture import Channel, Picture
from napari_despeckle.io.record import KEY, record_of

_KINDS = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_COARSEST_SIDE = 2048
# The share of the progress that the coarser levels get.
_PYRAMID_SHARE = 0.05


def _node(path: Path, inner: str = "") -> Any:
    """From the local store by name: zarr would take some paths for addresses."""
    return zarr.open(zarr.storage.LocalStore(path, read_only=True), path=inner, mode="r")


def _opened(inner: str, path: Path) -> AbstractContextManager[Any]:
    return nullcontext(_node(path, inner))


def _pixels(path: Path, inner: str) -> Any:
    array = _node(path, inner)
    # Decoding a pickled chunk would run whatever it holds.
    pickled = "pickle" in repr((array.filters, array.compressors)).lower()
    if array.dtype.kind not in "buifc" or pickled:
        raise DespeckleError("The zarr array holds text or Python objects, not pixels.")
    return in_pieces(path, "zarr", partial(_opened, inner), array.shape, array.dtype, array.chunks)


def zarr_record(path: Path) -> dict[str, Any]:
    return dict(_node(path).attrs.get(KEY, {}))


def _ome(node: Any) -> Any:
    return node.attrs.get("ome", node.attrs)


def zarr_says_more(path: Path) -> bool:
    return bool({"multiscales", "bioformats2raw.layout"} & set(_ome(_node(path))))


def read_zarr(path: Path) -> Picture:
    """An OME-Zarr image of a version up to 0.5, or a plain zarr array."""
    node, inner = _node(path), ""
    if isinstance(node, zarr.Array):
        return Picture(_pixels(path, ""))
    if "bioformats2raw.layout" in _ome(node):
        node, inner = node["0"], "0/"
    ome, record = _ome(node), dict(node.attrs.get(KEY, {}))
    if not ome.get("multiscales"):
        raise DespeckleError("The zarr group has no multiscales. Name the image inside it.")
    scales = ome["multiscales"][0]
    levels = (
        _level(_pixels(path, inner + level["path"]), scales, level, record.get("colour_axis"))
        for level in scales["datasets"]
    )
    finest, coarser = next(levels), []
    # A copy that lacks its coarser levels is still the image.
    with suppress(FileNotFoundError):
        coarser = list(levels)
    # Its other entries name the image, and so perhaps a patient.
    omero = {
        key: kept for key, kept in ome.get("omero", {}).items() if key in ("channels", "rdefs")
    }
    channels = tuple(_channel(stated) for stated in omero.get("channels", ()))
    place = finest.place_of("c")
    if len(channels) != (1 if place is None else finest.shape[place]):
        channels, omero = (), {}
    native = {"omero": omero} if omero else {}
    return replace(finest, channels=channels, native=native, record=record, coarser=tuple(coarser))


def _level(data: Any, scales: Any, level: Any, colour: int | None) -> Picture:
    steps, origins = np.ones(data.ndim), np.zeros(data.ndim)
    for owner in (level, scales):
        for change in owner.get("coordinateTransformations", []):
            steps *= change.get("scale", 1)
            origins = origins * change.get("scale", 1) + change.get("translation", 0)
    # Before version 0.4 the axes were bare names, and before 0.3 always the same five.
    named = scales.get("axes") or "tczyx"[-data.ndim :]
    axes = [
        _axis(one if isinstance(one, dict) else {"name": one}, step, origin)
        for one, step, origin in zip(named, steps.tolist(), origins.tolist(), strict=True)
    ]
    if colour is None:
        return Picture(data, False, tuple(axes))
    del axes[colour]
    return Picture(np.moveaxis(data, colour, -1), True, tuple(axes))


def _axis(stated: dict[str, Any], step: float, origin: float) -> Axis:
    label = stated["name"]
    letter = {"time": "t", "channel": "c"}.get(stated.get("type", ""))
    label = letter if letter and role(label) != letter else label
    return Axis.stated(label, step, short_unit(stated.get("unit")), origin)


def _channel(stated: dict[str, Any]) -> Channel:
    window, colour = stated.get("window", {}), str(stated.get("color", "")).lstrip("#").upper()
    return Channel(
        str(stated.get("label", "")),
        colour if re.fullmatch("[0-9A-F]{6}", colour) else None,
        (window["start"], window["end"]) if window.keys() >= {"start", "end"} else None,
    )


def _order(picture: Picture) -> str:
    return "tzyx" if picture.rgb else "tczyx"


def check_zarr(picture: Picture) -> None:
    letters(picture.all_axes, _order(picture))


def write_zarr(outputs: Sequence[tuple[Path, Picture]], computer: Computer) -> None:
    """Version 0.5. All the pictures come from one pass over their shared computation."""
    groups, sources, targets = [], [], []
    for path, given in outputs:
        picture, names = given.in_order(_order(given))
        data, axes = da.asarray(picture.data).astype(picture.data.dtype.name), list(picture.axes)
        colour = int(names[0] == "t") if picture.rgb else None
        if colour is not None:
            data, names = da.moveaxis(data, -1, colour), f"{names[:colour]}c{names[colour:]}"
            axes.insert(colour, Axis("c"))
        group = zarr.create_group(zarr.storage.LocalStore(path))
        group.attrs[KEY] = record_of(picture) | {"colour_axis": colour}
        # One chunk a task, so that no two tasks write to one file.
        data = data.rechunk(tuple(sizes[0] for sizes in data.chunks))
        groups.append((group, picture, dict(zip(names, axes, strict=True))))
        sources.append(data)
        targets.append(_new_level(group, "0", data, names))
    stored = da.store(sources, targets, lock=False, compute=False)
    computer.part(0, 1 - _PYRAMID_SHARE).compute(stored)
    for (group, picture, named), level in zip(groups, targets, strict=True):
        scales, coarsest = _add_pyramid(group, level, named, computer.part(1 - _PYRAMID_SHARE, 0))
        omero = picture.native.get("omero") or _omero(picture, coarsest, "".join(named))
        ome: Any = {"version": "0.5", "multiscales": [scales]}
        group.attrs["ome"] = ome | ({"omero": omero} if omero else {})


def _new_level(group: Any, name: str, data: Any, names: str) -> Any:
    return group.create_array(
        name, shape=data.shape, dtype=data.dtype, chunks=data.chunksize, dimension_names=list(names)
    )


def _add_pyramid(
    group: Any, level: Any, axes: dict[str, Axis], computer: Computer
) -> tuple[dict[str, Any], Any]:
    """Coarser levels, without which a viewer would load a large image whole; and the last one."""
    datasets: list[dict[str, Any]] = []
    steps, origin = [a.step for a in axes.values()], [a.origin for a in axes.values()]
    # Each level keeps every other pixel, so all begin at one place.
    shift = [{"type": "translation", "translation": origin}] * any(origin)
    while True:
        transform = [{"type": "scale", "scale": steps}, *shift]
        datasets.append({"path": str(len(datasets)), "coordinateTransformations": transform})
        if max(level.shape[-2:]) <= _COARSEST_SIDE:
            break
        halved = da.from_array(level, level.chunks, name=False)[..., ::2, ::2].rechunk(level.chunks)
        level = _new_level(group, str(len(datasets)), halved, "".join(axes))
        computer.compute(da.store(halved, level, lock=False, compute=False))
        steps = [*steps[:-2], 2 * steps[-2], 2 * steps[-1]]
    described = [
        {"name": name, "type": _KINDS[name]}
        | ({"unit": LONG_NAMES[a.unit]} if a.unit in (SECONDS if name == "t" else METRES) else {})
        for name, a in axes.items()
    ]
    return {"axes": described, "datasets": datasets}, level


def _omero(picture: Picture, level: Any, names: str) -> dict[str, Any]:
    """Every channel needs a colour and a window, so one is taken from its middle plane."""
    channels = []
    for number, channel in enumerate(() if picture.rgb else picture.channels):
        frame = zip(names[:-2], level.shape, strict=False)
        plane = level[tuple(number if name == "c" else size // 2 for name, size in frame)]
        values = plane[np.isfinite(plane)]
        low, high = channel.limits or (values.min(initial=0).real, values.max(initial=0).real)
        window = dict(zip(("min", "max", "start", "end"), map(float, [low, high] * 2), strict=True))
        channels.append(
            {"label": channel.name, "color": channel.colour or "FFFFFF", "window": window}
        )
    return {"channels": channels} if channels else {}
