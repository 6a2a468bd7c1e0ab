"""MetaImage in and out."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from napari_despeckle.io.axes import PIXEL, Axis
from napari_despeckle.io.decoding import UnsupportedError, check_declared_size, companion
from napari_despeckle.io.formats.raw_pixels import AT_THE_END, ZLIB, read_bytes
from napari_despeckle.io.formats.sweeps import has_frames, is_volume, stored_sweep, with_sweep
from napari_despeckle.io.formats.volumes import Grid, is_colour, storable, volume_order
from napari_despeckle.io.picture import Picture
from napari_despeckle.io.record import KEY, parsed, record_text
from napari_despeckle.numerics.compiled import Array

_TYPES = {
    "MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2", "MET_INT": "i4",
    "MET_UINT": "u4", "MET_LONG": "i4", "MET_ULONG": "u4", "MET_LONG_LONG": "i8",
    "MET_ULONG_LONG": "u8", "MET_FLOAT": "f4", "MET_DOUBLE": "f8",
}  # fmt: skip
# ITK's buffers for a key and for a value, and what its older releases read of a line.
_LONGEST_KEY, _LONGEST_LINE, _RECORD_PIECE = 250, 32_000, 400
# A name with a place for a number; then the first, the last and the step, as far as they are given.
_PATTERN = re.compile(r"([^%]*%\d?\.?\d?[di][^%]*?)((?: +-?\d+){0,3})")


@dataclass(frozen=True)
class _Header:
    fields: dict[str, str]
    files: list[Path]
    """Those that hold the pixels."""
    start: int
    """Where the pixels begin, if they follow the header."""

    def says(self, key: str, default: str = "False") -> bool:
        return self.fields.get(key, default).upper().startswith(("T", "1"))

    def numbers(self, keys: str, default: Array) -> Array:
        """Under the first of a field's names that is there."""
        for key in keys.split():
            if key in self.fields:
                return np.array(self.fields[key].split()[: default.size], float).reshape(
                    default.shape
                )
        return default

    @property
    def record(self) -> dict[str, Any]:
        return parsed("".join(v for key, v in sorted(self.fields.items()) if key.startswith(KEY)))


def _header(path: Path) -> _Header:
    fields: dict[str, str] = {}
    with path.open("rb") as file:
        while "ElementDataFile" not in fields:
            line = file.readline(_LONGEST_LINE).decode(errors="replace")
            if not line.endswith("\n") and not line.startswith("ElementDataFile"):
                raise ValueError("its header breaks off, or has an overlong line")
            key, *value = (part.strip() for part in re.split("[=:]", line, maxsplit=1))
            if len(key) > _LONGEST_KEY or (key and not value):
                raise ValueError("its header has a line that is no field")
            fields[key] = "".join(value)
        name = fields["ElementDataFile"]
        if name.upper() == "LOCAL":
            return _Header(fields, [path], file.tell())
        names: Iterator[str] = iter([name])
        if re.fullmatch(r"LIST( +\d+D?)?", name):
            names = filter(None, (line.decode().strip() for line in file))
        elif pattern := _PATTERN.fullmatch(name):
            numbers = _numbered(_sizes(fields)[-1], *map(int, pattern[2].split()))
            names = (pattern[1] % number for number in numbers)
        return _Header(fields, [companion(path, one) for one in names], 0)


def _numbered(count: int, first: int = 1, last: int | None = None, step: int = 0) -> range:
    """With no step given, it is the one that reaches the last file with the last slice."""
    last = first + count - 1 if last is None else last
    even, rest = divmod(last - first, max(count - 1, 1))
    step = step or (not rest and even) or 1
    return range(first, last + (1 if step > 0 else -1), step)[:count]


def _sizes(fields: dict[str, str]) -> list[int]:
    if missing := {"NDims", "DimSize", "ElementType"} - fields.keys():
        raise ValueError(f"its header has no {min(missing)}")
    sizes = [int(size) for size in fields["DimSize"].split()]
    if len(sizes) != int(fields["NDims"]) or min(sizes) < 1:
        raise ValueError(f"its sizes are {sizes}, on {fields['NDims']} axes")
    return sizes


def metaimage_companions(path: Path) -> list[Path]:
    return [file for file in _header(path).files if file != path]


def metaimage_record(path: Path) -> dict[str, Any]:
    return _header(path).record


def _pixels(header: _Header, sizes: list[int]) -> Array:
    fields, files = header.fields, header.files
    if (kind := fields["ElementType"].removesuffix("_ARRAY")) not in _TYPES:
        raise UnsupportedError(f"MetaImage of the type {kind} is unsupported. Save it as numbers.")
    channels = int(fields.get("ElementNumberOfChannels", 1))
    data_type, count = np.dtype(_TYPES[kind]), prod(sizes) * channels
    check_declared_size(files, count * data_type.itemsize)
    if len(files) not in np.cumprod([1, *sizes[::-1]]):
        raise ValueError(f"it names {len(files)} data files, for the sizes {sizes}")
    parts = [_part(header, path, data_type, count // len(files), sizes[0]) for path in files]
    data = np.concatenate(parts) if len(parts) > 1 else parts[0]
    return data.astype(data_type, copy=False).reshape(*sizes[::-1], *[channels] * (channels > 1))


def _part(header: _Header, path: Path, data_type: Any, count: int, row: int) -> Array:
    skip, packed = int(header.fields.get("HeaderSize", 0)), header.says("CompressedData")
    with path.open("rb") as file:
        file.seek(max(skip, header.start))
        if not (packed or header.says("BinaryData", "True")):
            return np.fromfile(file, "f8" if data_type.kind == "f" else "i8", sep=" ").reshape(
                count
            )
        # CompressedDataSize is often missing or wrong, and the stream knows its own end.
        skip = AT_THE_END if skip == AT_THE_END and not packed else 0
        content = read_bytes(file, count * data_type.itemsize, row, skip, ZLIB if packed else None)
    big = header.says("BinaryDataByteOrderMSB", header.fields.get("ElementByteOrderMSB", ""))
    return np.frombuffer(content, data_type.newbyteorder(">" if big else "<"))


def read_metaimage(path: Path) -> Picture:
    header = _header(path)
    fields = header.fields
    if (kind := fields.get("ObjectType", "Image")) != "Image":
        raise UnsupportedError(f"MetaIO's object type {kind!r} is unsupported: only Image is read.")
    count = len(sizes := _sizes(fields))
    if count > 5:
        raise UnsupportedError(f"MetaImage with {count} axes is unsupported: up to 5 are read.")
    data, labels = _pixels(header, sizes), list("qtzyx"[-count:])
    # Lengths are in mm by ITK's convention.
    stated = fields.keys() & {"ElementSpacing", "ElementSize"}
    units = ["mm" if stated and label in "zyx" else PIXEL for label in labels]
    kinds = fields.get("Kinds", "").split()
    listed = kinds[-1:] == ["list"] and not is_volume(fields, kinds)
    if count > 2 and (listed or has_frames(fields)):
        labels[0], units[0] = "frame", PIXEL
    rgb = data.ndim > count and is_colour(data)
    axes = tuple(map(Axis, labels + ["c"] * (data.ndim - count - rgb)))
    directions = header.numbers("TransformMatrix Rotation Orientation", np.eye(count)).T
    grid = Grid(
        directions * header.numbers("ElementSpacing ElementSize", np.ones(count)),
        header.numbers("Origin Offset Position", np.zeros(count)),
    )
    picture = Picture(data, rgb, axes, record=header.record)
    return with_sweep(grid.applied(picture, range(count)[::-1], units[::-1]), fields)


def _words(numbers: Any) -> str:
    return " ".join(str(number).removesuffix(".0") for number in np.ravel(numbers).tolist())


def write_metaimage(path: Path, picture: Picture) -> None:
    picture, letters = picture.in_order(volume_order(picture))
    data, count = storable(picture.data), len(letters.removesuffix("c"))
    text, (placed, sweep) = record_text(picture), stored_sweep(picture)
    grid = Grid.of(placed, range(count)[::-1], "mm")
    steps = np.linalg.norm(grid.vectors, axis=0)
    fields = {
        "ObjectType": "Image",
        "NDims": count,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": False,
        "TransformMatrix": _words((grid.vectors / steps).T),
        "Offset": _words(grid.origin),
        "ElementSpacing": _words(steps),
        "DimSize": _words(data.shape[:count][::-1]),
        "ElementNumberOfChannels": prod(data.shape[count:]),
        "ElementType": next(name for name, code in _TYPES.items() if code == data.dtype.str[1:]),
    }
    if letters[0] == "t":
        fields["Kinds"] = "domain " * (count - 1) + "list"
    fields |= {key: " ".join(value.split()) for key, value in sweep.items() if " " not in key}
    starts = range(0, len(text), _RECORD_PIECE)
    fields |= {f"{KEY}_{n:06}": text[at : at + _RECORD_PIECE] for n, at in enumerate(starts)}
    fields["ElementDataFile"] = "LOCAL"
    with path.open("wb") as file:
        file.write("".join(f"{key} = {value}\n" for key, value in fields.items()).encode())
        file.write(data.astype(data.dtype.newbyteorder("<"), copy=False).data)
