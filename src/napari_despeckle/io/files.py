"""Reads any supported image file."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from napari_despeckle.errors import DespeckleError
from napari_despeckle.io.dicom import has_dicom_mark, read_dicom
from napari_despeckle.io.ome_zarr import is_zarr, read_zarr
from napari_despeckle.io.picture import LARGE_PIXELS, Picture, check_declared_size, decoding
from napari_despeckle.io.tiff import read_tiff

FORMATS = "TIFF, PNG, JPEG, BMP, NPY, DICOM or OME-Zarr"


def _read_npy(path: Path) -> Picture:
    with decoding("NPY"):
        with path.open("rb") as file:
            version = np.lib.format.read_magic(file)
            first = version == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0
                if first
                else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = read(file)
            pixels = int(np.prod(shape, dtype=object))
            check_declared_size(path, pixels * dtype.itemsize, in_memory=False)
            file.seek(pixels * dtype.itemsize, os.SEEK_CUR)
            magic = np.lib.format.MAGIC_PREFIX
            if not dtype.hasobject and file.read(len(magic)) not in (b"", magic):
                raise ValueError("it holds more data than its header declares")
        if pixels < LARGE_PIXELS:
            return Picture(np.load(path))
        import dask.array as da

        return Picture(da.from_array(np.load(path, mmap_mode="r"), name=False))


def _read_photograph(path: Path) -> Picture:
    import imagecodecs
    from PIL import Image

    quiet = warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning)
    with (
        decoding("PNG, JPEG or BMP"),
        quiet,
        Image.open(path, formats=["PNG", "JPEG", "BMP"]) as image,
    ):
        check_declared_size(path, image.width * image.height * len(image.getbands()))
        image.load()
        if image.format == "PNG" and image.mode in ("RGB", "RGBA"):
            # Pillow would drop the low byte of 16-bit colour.
            data = imagecodecs.png_decode(path.read_bytes())
        elif image.mode in ("L", "I", "I;16", "RGB", "RGBA"):
            data = np.asarray(image)
        else:
            data = np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
            grey = data.shape[-1] == 3 and (data == data[..., :1]).all()
            data = data[..., 0] if grey else data
        return Picture(data, data.ndim == 3)


_BY_SUFFIX = {
    **dict.fromkeys((".tif", ".tiff"), read_tiff),
    **dict.fromkeys((".png", ".jpg", ".jpeg", ".bmp"), _read_photograph),
    **dict.fromkeys((".dcm", ".dicom"), read_dicom),
    ".npy": _read_npy,
    ".zarr": read_zarr,
}


def reader_for(path: Path) -> Callable[[Path], Picture] | None:
    if path.is_dir():
        return read_zarr if is_zarr(path) or path.suffix.lower() == ".zarr" else None
    if not path.is_file():
        return None
    return _BY_SUFFIX.get(path.suffix.lower(), read_dicom if has_dicom_mark(path) else None)


def read_picture(path: Path) -> Picture:
    reader = reader_for(path)
    if reader is None:
        raise DespeckleError(f"It is not {FORMATS}." if path.exists() else "There is no such file.")
    return reader(path)
