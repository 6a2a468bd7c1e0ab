"""The reader and the sample data that napari calls. They return plain tuples."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from napari_despeckle.errors import DespeckleError
from napari_despeckle.io.axes import LONG_NAMES, PIXEL
from napari_despeckle.io.decoding import naming
from napari_despeckle.io.files import read_picture, reader_for, reading
from napari_despeckle.io.folders import split_name
from napari_despeckle.io.formats.dicom_header import dicomdir_images, is_speckled
from napari_despeckle.io.formats.marks import is_dicomdir
from napari_despeckle.io.picture import Picture
from napari_despeckle.noise import simulate
from napari_despeckle.pipeline.recipe import Recipe

LayerData = list[tuple[Any, dict[str, Any], str]]
# A spectrum's bands would be too many layers.
_MOST_LAYERS = 16


def _paths(path: str | Sequence[str]) -> list[Path]:
    """The files meant. An address is no file, and is never opened."""
    found = []
    for given in map(Path, [path] if isinstance(path, str | Path) else path):
        index = given / "DICOMDIR" if given.is_dir() else given
        if is_dicomdir(index):
            with naming(index):
                listed = dicomdir_images(index)
            found += [one for one in listed if is_speckled(one) or not one.exists()]
        else:
            found.append(given)
    return found


def _is_ours(path: Path) -> bool:
    """A damaged file counts, so that reading it can say what is wrong."""
    try:
        with reading(path) as reader:
            return reader.says_more(path)
    except DespeckleError:
        return reader_for(path) is not None


def get_reader(path: str | Sequence[str]) -> Callable[[Any], LayerData] | None:
    """Bare pixels, and DICOM of other modalities, are left to the readers that know them better."""
    paths = [one for one in _paths(path) if one.exists()]
    return _read if paths and all(map(_is_ours, paths)) else None


def _read(path: str | Sequence[str]) -> LayerData:
    return [layer for part in _paths(path) for layer in _layers(part, split_name(part)[0])]


def _layers(path: Path, name: str) -> LayerData:
    picture = read_picture(path)
    from_layer = picture.record.get("from_layer")
    if not from_layer:
        picture = _plane_last(picture)
    place, named = picture.place_of("c"), any(channel.name for channel in picture.channels)
    if place is None or from_layer or not named or picture.shape[place] > _MOST_LAYERS:
        return [_layer(picture, {"name": name, "metadata": _metadata(picture)})]
    # A layer each is the only way that napari has of showing the channels' names.
    layers = []
    for number, channel in enumerate(picture.channels):
        one = picture.channel(place, number)
        options = {
            "name": f"{name} {channel.name or number}",
            "metadata": _metadata(one),
            "blending": "additive",
        }
        layers.append(_layer(one, options))
    return layers


def _plane_last(picture: Picture) -> Picture:
    """napari shows the last two axes."""
    roles = picture.roles
    if roles[-2:] == ["y", "x"]:
        return picture
    rank = {"z": 1, "y": 2, "x": 3}
    return picture.transposed(sorted(range(len(roles)), key=lambda at: rank.get(roles[at], 0)))


def _metadata(picture: Picture) -> dict[str, Any]:
    """`file` is for the writer, which puts back what a layer has no place for."""
    kept = {
        "shape": list(picture.shape),
        "origin": [axis.origin for axis in picture.all_axes],
        "nodata": picture.nodata,
        "channels": [asdict(channel) for channel in picture.channels],
        "native": picture.native,
    }
    record, notes, recipe = picture.record, list(picture.notes), None
    try:
        recipe = Recipe.from_json(record["recipe"]) if "recipe" in record else None
    except DespeckleError as error:
        notes.append(f"Its recipe cannot be used. {error}")
    known = {
        "recipe": recipe,
        "source_dtype": record.get("source_dtype"),
        "nodata": picture.nodata,
        "channel_names": [channel.name for channel in picture.channels] or None,
        "file": kept,
    }
    return {"notes": notes} | {k: v for k, v in known.items() if v is not None}


def _layer(picture: Picture, options: dict[str, Any]) -> tuple[Any, dict[str, Any], str]:
    options = options | {"rgb": picture.rgb}
    if axes := picture.axes:
        # napari refuses a unit that it does not know, but it knows those that came from it.
        known = [a.unit in LONG_NAMES or picture.record.get("from_layer") for a in axes]
        options |= {
            "scale": [axis.step for axis in axes],
            "translate": [axis.origin for axis in axes],
            "units": [axis.unit if sure else PIXEL for axis, sure in zip(axes, known, strict=True)],
            "axis_labels": [axis.label for axis in axes],
        }
    if picture.direction is not None:
        options["rotate"] = picture.direction
    if len(picture.channels) == 1 and not picture.rgb:
        colour, limits = picture.channels[0].colour, picture.channels[0].limits
        options |= {"colormap": f"#{colour}"} if colour else {}
        options |= {"contrast_limits": limits} if limits and limits[0] < limits[1] else {}
    if picture.coarser:
        levels = [level.data for level in (picture, *picture.coarser)]
        return levels, options | {"multiscale": True}, "image"
    return picture.data, options, "image"


def _example(key: str, name: str) -> LayerData:
    from pydicom import examples

    return _layers(examples.get_path(key), name)


def lymph_node() -> LayerData:
    return _example("jpeg2k", "lymph node")


def cardiac_cine() -> LayerData:
    return _example("ybr_color", "cardiac cine")


def curved_array() -> LayerData:
    return _example("palette_color", "curved array")


def _simulated(name: str, noisy: Any, truth: Any) -> LayerData:
    shared = {"contrast_limits": (0, 255)}
    return [
        (truth, shared | {"name": f"{name} truth", "visible": False}, "image"),
        (noisy, shared | {"name": name}, "image"),
    ]


def bmode_phantom() -> LayerData:
    return _simulated("phantom", *simulate.bmode_phantom())


def texture_mosaic() -> LayerData:
    return _simulated("mosaic", *simulate.texture_mosaic())
