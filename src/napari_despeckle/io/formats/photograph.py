"""PNG in and out; JPEG and BMP in."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from napari_despeckle.errors import DespeckleError
from napari_despeckle.io.axes import METRES
from napari_despeckle.io.decoding import check_declared_size
from napari_despeckle.io.picture import Picture
from napari_despeckle.io.record import KEY, parsed, record_text
from napari_despeckle.numerics.compiled import Array

# By EXIF orientation: whether to mirror left and right, then the quarter turns anticlockwise.
_UPRIGHT = {2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 1), 6: (0, 3), 7: (1, 3), 8: (0, 1)}
# PNG's signature and its first chunk, IHDR.
_HEADER_BYTES = 33
_PER_METRE = 1


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # Pillow warns of a large image, and of EXIF fields that it cannot parse.
    with (
        warnings.catch_warnings(action="ignore"),
        Image.open(path, formats=["PNG", "JPEG", "BMP"]) as image,
    ):
        yield image


def photograph_record(path: Path) -> dict[str, Any]:
    with _opened(path) as image:
        return parsed(image.info.get(KEY))


def photograph_says_more(path: Path) -> bool:
    return bool(photograph_record(path))


def read_photograph(path: Path) -> Picture:
    import imagecodecs

    with _opened(path) as image:
        check_declared_size(path, image.width * image.height * len(image.getbands()))
        image.load()
        data: Array
        if image.format == "PNG" and image.mode in ("RGB", "RGBA"):
            # Pillow would drop the low byte of 16-bit colour.
            data = imagecodecs.png_decode(path.read_bytes())
        elif image.mode in ("L", "I", "I;16", "RGB", "RGBA"):
            data = np.asarray(image)
        else:
            data = np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
            grey = data.shape[-1] == 3 and (data == data[..., :1]).all()
            data = data[..., 0] if grey else data
        mirrored, turns = _UPRIGHT.get(image.getexif().get(ExifTags.Base.Orientation), (0, 0))
        data = np.rot90(data[:, ::-1] if mirrored else data, turns)
        return Picture(data, data.ndim == 3, record=parsed(image.info.get(KEY)))


def check_png(picture: Picture) -> None:
    if any(size > 1 for size in picture.shape[:-2]):
        raise DespeckleError(
            f"PNG holds one plane, and the image's shape is {picture.shape}. "
            "Write TIFF, or a loop as MP4 or AVI."
        )


def _chunk(kind: bytes, content: bytes) -> bytes:
    checksum = zlib.crc32(kind + content)
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", checksum)


def write_png(path: Path, picture: Picture) -> None:
    """Pillow cannot write 16-bit colour, so the chunks are added to another encoder's file."""
    import imagecodecs

    plane = picture.data[(0,) * (len(picture.shape) - 2)]
    encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(plane)))
    added = _chunk(b"tEXt", f"{KEY}\0{record_text(picture)}".encode())
    across_and_down = picture.all_axes[:-3:-1]
    if all(axis.unit in METRES for axis in across_and_down):
        densities = [round(1 / axis.to("m").step) for axis in across_and_down]
        if all(0 < density < 1 << 31 for density in densities):
            added += _chunk(b"pHYs", struct.pack(">IIB", *densities, _PER_METRE))
    path.write_bytes(encoded[:_HEADER_BYTES] + added + encoded[_HEADER_BYTES:])
