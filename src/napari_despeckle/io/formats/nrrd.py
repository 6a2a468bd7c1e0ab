"""NRRD in and out. pynrrd does not unpack the pixels, as it sets no limit to them."""

import re
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import IO, Any

import nrrd
import numpy as np

from napari_despeckle.io.axes import METRES, PIXEL, SECONDS, Axis, short_unit
from napari_despeckle.io.decoding import UnsupportedError, check_declared_size, companion
from napari_despeckle.io.formats.raw_pixels import BZIP2, ZLIB, read_bytes
from napari_despeckle.io.formats.sweeps import has_frames, is_volume, stored_sweep, with_sweep
from napari_despeckle.io.formats.volumes import (
    Grid,
    is_colour,
    storable,
    volume_order,
)
from napari_despeckle.io.picture import Picture, unless_identity
from napari_despeckle.io.record import KEY, parsed, record_text

_LPS = "left-posterior-superior"
# The signs that turn a space into LPS, by how its name begins.
_TO_LPS = {
    "right-anterior": (-1, -1), "ras": (-1, -1), "left-anterior": (1, -1), "las": (1, -1),
}  # fmt: skip
_COLOURS = ("3-color", "4-color", "RGB-color", "RGBA-color")
_SPATIAL = ("domain", "space", "???", "none")
_UNPACKERS = {"raw": None, "gzip": ZLIB, "gz": ZLIB, "bzip2": BZIP2, "bz2": BZIP2}
_TEXT = ("ascii", "text", "txt")
_LABELS = {"time": "t", "list": "frame"}


def _signs(space: str | None) -> tuple[int, ...]:
    name = (space or "").lower()
    return next((signs for start, signs in _TO_LPS.items() if name.startswith(start)), ())


def _lines(file: IO[bytes]) -> Iterator[bytes]:
    for line in iter(file.readline, b""):
        if re.match(rb"data ?file: +(LIST( \d+)?\s*$|\S*%\S* +-?\d+ )", line):
            raise UnsupportedError(
                "NRRD with a data file for each slice is unsupported. Save it as one."
            )
        yield line


def _header(path: Path, file: IO[bytes]) -> tuple[dict[str, Any], list[Path]]:
    """The header, and the file of its pixels if that is another."""
    header = dict(nrrd.read_header(_lines(file)))
    names = [header[key] for key in ("datafile", "data file") if key in header]
    return header, [companion(path, name) for name in names]


def _field(header: dict[str, Any], name: str, default: Any) -> Any:
    """Names may be written without their space."""
    return header.get(name, header.get(name.replace(" ", ""), default))


def nrrd_companions(path: Path) -> list[Path]:
    with path.open("rb") as file:
        return _header(path, file)[1]


def nrrd_record(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return parsed(_header(path, file)[0].get(KEY))


def read_nrrd(path: Path) -> Picture:
    with path.open("rb") as file:
        header, others = _header(path, file)
        if missing := {"dimension", "type", "encoding", "sizes"} - header.keys():
            raise ValueError(f"its header has no {min(missing)}")
        with others[0].open("rb") if others else nullcontext(file) as source:
            data = _pixels(header, source, [path, *others])
    picture = with_sweep(_placed(data, header), header)
    if "nrrd" in picture.native:
        picture.native["nrrd"]["labels"] = [axis.label for axis in picture.axes]
    return replace(picture, record=parsed(header.get(KEY)))


def _pixels(header: dict[str, Any], file: IO[bytes], paths: list[Path]) -> Any:
    sizes, encoding = header["sizes"].tolist(), header["encoding"].lower()
    if len(sizes) != header["dimension"] or min(sizes) < 1:
        raise ValueError(f"its sizes are {sizes}, on {header['dimension']} axes")
    if encoding not in (*_UNPACKERS, *_TEXT):
        raise UnsupportedError(f"NRRD's encoding {encoding!r} is unsupported. Save it as raw.")
    data_type, skip = _type_of(header["type"]), _field(header, "byte skip", 0)
    size = prod(sizes) * data_type.itemsize
    check_declared_size(paths, size + skip)
    for _ in range(_field(header, "line skip", 0)):
        if not file.readline():
            raise ValueError("it skips more lines than it has")
    if encoding in _TEXT:
        file.read(max(skip, 0))
        return np.array(file.read().replace(b",", b" ").split(), data_type).reshape(sizes[::-1])
    order: Any = header["endian"] if data_type.itemsize > 1 else "="
    content = read_bytes(file, size, sizes[0], skip, _UNPACKERS[encoding])
    return np.frombuffer(content, data_type.newbyteorder(order)).reshape(sizes[::-1])


def _type_of(name: str) -> np.dtype[Any]:
    """NRRD has forty names for ten types."""
    if name in ("float", "double"):
        return np.dtype("f4" if name == "float" else "f8")
    for size, words in {8: "64|long", 2: "16|short", 1: "8|char", 4: "int"}.items():
        if re.search(words, name):
            return np.dtype(f"{'u' if name.startswith('u') else 'i'}{size}")
    raise UnsupportedError(f"NRRD of the type {name!r} is unsupported. Save it as numbers.")


def _steps_and_origins(header: dict[str, Any]) -> tuple[Any, Any]:
    """Of axes that lie in no space. A cell's minimum is its edge, and cells are the default."""
    sizes = header["sizes"]
    unknown = np.full(len(sizes), np.nan)
    low, high = (np.array(_field(header, f"axis {end}", unknown)) for end in ("mins", "maxs"))
    centres = header.get("centerings") or header.get("centers", "").split() or [""] * len(sizes)
    nodes = np.array(centres) == "node"
    steps = np.array(header.get("spacings", unknown))
    steps = np.where(np.isnan(steps), (high - low) / np.maximum(sizes - nodes, 1), steps)
    return steps, low + np.where(nodes, 0, steps / 2)


def _placed(data: Any, header: dict[str, Any]) -> Picture:
    """The header lists the fastest axis first, and so does this function until its end."""
    count = data.ndim
    vectors = [
        None if vector is None or np.isnan(vector).any() else vector
        for vector in header.get("space directions", [None] * count)
    ]
    oriented = [axis for axis, vector in enumerate(vectors) if vector is not None]
    default = ["list" if oriented and vector is None else "domain" for vector in vectors]
    kinds = list(header.get("kinds", default))
    if is_volume(header, kinds) and vectors[-1] is not None:
        kinds[-1] = "domain"
    spatial = iter("xyztq")
    labels = [next(spatial) if kind in _SPATIAL else _LABELS.get(kind, "c") for kind in kinds]
    if has_frames(header) and count > 2:
        labels[-1] = "frame"
    unexplained = labels[0] == "c" or ("kinds" not in header and labels[0] == "frame")
    rgb = (kinds[0] in _COLOURS or (unexplained and is_colour(data))) and count > 2
    steps, origins = _steps_and_origins(header)
    stated = zip(labels, steps, header.get("units", [None] * count), origins, strict=True)
    # Lengths are in mm by the convention of ITK and 3D Slicer.
    axes = [
        Axis.stated(label, step, unit or ("mm" if label in "zyx" else PIXEL), origin)
        for label, step, unit, origin in stated
    ]
    picture = Picture(data, rgb, tuple(axes[rgb:][::-1]))
    if not oriented:
        signs = np.where((steps < 0) & np.isin(labels, list("zyx")), -1.0, 1.0)[rgb:][::-1]
        return replace(picture, direction=unless_identity(np.diag(signs)))
    columns = np.array([vectors[axis] for axis in oriented]).T
    places = [count - 1 - axis for axis in oriented]
    if columns.shape == (3, 2):
        # A slice that lies in space gets a third axis, of one voxel.
        normal = np.cross(*columns.T)
        columns = np.column_stack([columns, normal / np.linalg.norm(normal)])
        picture = replace(picture, data=data[None], axes=(Axis("z"), *picture.axes))
        places, kinds = [place + 1 for place in places] + [0], [*kinds, "domain"]
    origin = np.nan_to_num(header.get("space origin", np.zeros(len(columns))))
    default = ["mm" if picture.axes[place].label in "zyx" else PIXEL for place in places]
    units = [
        short_unit(unit or usual)
        for unit, usual in zip(header.get("space units", default), default, strict=True)
    ]
    grid = Grid(columns, origin).mirrored(_signs(header.get("space")))
    own = {"space": header.get("space"), "kinds": kinds, "places": places, "unit": units[0]}
    return replace(grid.applied(picture, places, units), native={"nrrd": own})


def _layout(picture: Picture) -> tuple[Picture, dict[str, Any]]:
    """That of the NRRD that it came from, so that it opens as that did; or else ITK's."""
    own = picture.native.get("nrrd")
    labels = [axis.label for axis in picture.axes]
    if own and (own["labels"], len(own["kinds"])) == (labels, picture.data.ndim):
        return picture, own
    picture, letters = picture.in_order(volume_order(picture))
    kinds = [{"t": "time", "c": "vector"}.get(letter, "domain") for letter in letters]
    kinds += ["RGBA-color" if picture.data.shape[-1] == 4 else "RGB-color"] * bool(picture.rgb)
    places = [place for place, letter in enumerate(letters) if letter != "c"][::-1]
    space = _LPS if letters.removesuffix("c") == "zyx" else None
    return picture, {"space": space, "kinds": kinds[::-1], "places": places, "unit": "mm"}


def write_nrrd(path: Path, picture: Picture) -> None:
    picture, layout = _layout(picture)
    text, (picture, sweep) = record_text(picture), stored_sweep(picture)
    places, count = layout["places"], picture.data.ndim
    grid = Grid.of(picture, places, layout["unit"]).mirrored(_signs(layout["space"]))
    vectors = np.full((count, len(places)), np.nan)
    vectors[places] = grid.vectors.T
    header = {
        "kinds": layout["kinds"],
        "space directions": vectors[::-1],
        "space origin": grid.origin,
        "encoding": "raw",
    }
    header |= {"space": layout["space"]} if layout["space"] else {"space dimension": len(places)}
    units = [picture.axes[place].to(layout["unit"]).to("s").unit for place in places]
    if any(unit in METRES | SECONDS for unit in units):
        header["space units"] = [unit if unit in METRES | SECONDS else "" for unit in units]
    times = {
        place: axis
        for place, axis in enumerate(picture.axes)
        if place not in places and axis.unit in SECONDS
    }
    if times:
        fastest_first = [times.get(place) for place in range(count)][::-1]
        header["spacings"] = [axis.step if axis else np.nan for axis in fastest_first]
        header["units"] = [axis.unit if axis else "" for axis in fastest_first]
    header |= sweep | {KEY: text}
    # pynrrd dates its files by a call that Python 3.12 deprecates.
    with path.open("wb") as file, warnings.catch_warnings(action="ignore"):
        nrrd.write(file, storable(picture.data), header, index_order="C")
