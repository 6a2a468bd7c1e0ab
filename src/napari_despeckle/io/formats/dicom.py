"""DICOM, read as a scanner means it. No patient field is ever looked at."""

from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.encaps import generate_frames
from pydicom.errors import InvalidDicomError
from pydicom.pixels import apply_color_lut, apply_rescale  # type: ignore[attr-defined]
from pydicom.pixels.utils import get_expected_length

from napari_despeckle.errors import DespeckleError
from napari_despeckle.io.decoding import cause_of, check_declared_size
from napari_despeckle.io.formats.dicom_geometry import frame_axes, plane_axes
from napari_despeckle.io.formats.dicom_header import quietly
from napari_despeckle.io.formats.video import decode_stream
from napari_despeckle.io.picture import Picture, rounded
from napari_despeckle.numerics.compiled import Array

_MOST_PADDING = 128
_BY_PYDICOM = (*uid.UncompressedTransferSyntaxes, uid.RLELossless, uid.JPEGBaseline8Bit)
# pydicom decodes these in part, or only with plugins that are not dependencies.
_BY_IMAGECODECS = {
    **dict.fromkeys((uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1), "jpeg_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
    **dict.fromkeys(
        (uid.JPEG2000Lossless, uid.JPEG2000, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K),
        "jpeg2k_decode",
    ),
}
# Newer than pydicom's list of names.
_JPEG_XL = tuple(f"1.2.840.10008.1.2.4.{number}" for number in (110, 111, 112))
# YBR_FULL is JPEG's YCbCr: the shares of Cb and Cr in red, green and blue.
_FROM_CHROMA = np.array([[0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)


def read_dicom(path: Path) -> Picture:
    with quietly():
        dataset = pydicom.dcmread(path, force=True)
        syntax = dataset.file_meta.setdefault("TransferSyntaxUID", uid.ImplicitVRLittleEndian).value
        known = syntax in (*_BY_PYDICOM, *_BY_IMAGECODECS, *uid.MPEGTransferSyntaxes)
        if not known and "Rows" in dataset:
            name = "JPEG XL" if syntax in _JPEG_XL else syntax.name
            raise DespeckleError(
                f"Its transfer syntax, {name}, is unsupported. Export it uncompressed."
            )
        if "PixelData" not in dataset:
            raise InvalidDicomError("it holds no pixel data")
        frames = int(dataset.get("NumberOfFrames") or 1)
        plane = (
            dataset.Rows,
            dataset.Columns,
            *[dataset.SamplesPerPixel] * (dataset.SamplesPerPixel > 1),
        )
        samples = frames * prod(plane)
        check_declared_size(path, samples * max(dataset.BitsAllocated // 8, 1))
        if syntax.is_encapsulated:
            pixels = _decompressed(dataset, syntax, frames)
        else:
            _refuse_surplus(dataset, frames)
            pixels = dataset.pixel_array
        if pixels.size != samples or pixels.shape[-len(plane) :] != plane:
            raise InvalidDicomError(
                f"it declares {frames} frames of {plane}, and holds {pixels.shape}"
            )
        sizes, leading, frame_notes = frame_axes(dataset, frames)
        pixels, rgb = _as_shown(dataset, pixels.reshape(*sizes, *plane))
        across, plane_notes = plane_axes(dataset)
        return Picture(pixels, rgb, (*leading, *across), (*frame_notes, *plane_notes))


def _refuse_surplus(dataset: Any, frames: int) -> None:
    """pydicom drops surplus bytes as padding. Whole rows or columns of them mean a wrong shape."""
    needed, held = get_expected_length(dataset), len(dataset.PixelData)
    surplus, rows = held - needed, dataset.Rows * frames
    # The length is rounded up to an even number.
    if surplus > _MOST_PADDING and any(
        surplus % size <= 1 for size in (rows, max(needed // rows, 1))
    ):
        raise InvalidDicomError(f"it declares {needed} bytes of pixels, and holds {held}")


def _decompressed(dataset: Any, syntax: Any, frames: int) -> Array:
    """Grey levels, palette indices or RGB."""
    try:
        if syntax in _BY_PYDICOM:
            return dataset.pixel_array
        if syntax in _BY_IMAGECODECS:
            return _by_imagecodecs(dataset, _BY_IMAGECODECS[syntax], frames)
        stream = b"".join(generate_frames(dataset.PixelData, number_of_frames=1))
        pixels = decode_stream(stream, frames)
        return pixels[..., 1] if dataset.SamplesPerPixel == 1 and pixels.ndim == 4 else pixels
    except Exception as error:
        # The file around them was whole, and a decoder does not tell the two causes apart.
        raise DespeckleError(
            f"Its pixels, in {syntax.name}, are of an unsupported kind or corrupt "
            f"({cause_of(error)}). Export it uncompressed."
        ) from error


def _by_imagecodecs(dataset: Any, codec: str, frames: int) -> Array:
    import imagecodecs

    # Without these, libjpeg would guess a colour space and convert from it.
    untouched = codec == "jpeg_decode" and dataset.SamplesPerPixel == 3
    options = {"colorspace": "RGB", "outcolorspace": "RGB"} if untouched else {}
    encoded = generate_frames(dataset.PixelData, number_of_frames=frames)
    pixels = np.stack([getattr(imagecodecs, codec)(frame, **options) for frame in encoded])
    if dataset.PixelRepresentation:
        unused = max(8 * pixels.itemsize - dataset.BitsStored, 0)
        pixels = (pixels << unused).view(f"i{pixels.itemsize}") >> unused
    # JPEG 2000 undoes YBR_ICT and YBR_RCT itself.
    if dataset.PhotometricInterpretation.startswith("YBR_FULL"):
        middle = np.float32(1 << (dataset.BitsStored - 1))
        for frame in pixels:
            colours = frame[..., :1] + (frame[..., 1:] - middle) @ _FROM_CHROMA
            frame[:] = rounded(np.minimum(colours, 2 * middle - 1), frame.dtype)
    return pixels


def _as_shown(dataset: Any, pixels: Array) -> tuple[Array, bool]:
    kind = dataset.PhotometricInterpretation
    if kind == "PALETTE COLOR":
        colours = apply_color_lut(pixels, dataset)
        # Tables have 16-bit entries, though some scanners fill only the low byte.
        table = apply_color_lut(np.arange(1 << dataset.BitsStored).astype(pixels.dtype), dataset)
        return (colours >> 8 if table.max() > 255 else colours).astype(np.uint8), True
    if kind == "MONOCHROME1":
        top = -1 if dataset.PixelRepresentation else (1 << dataset.BitsStored) - 1
        pixels = top - pixels
    rescaled = (dataset.get("RescaleSlope", 1), dataset.get("RescaleIntercept", 0)) != (1, 0)
    if rescaled and dataset.SamplesPerPixel == 1:
        pixels = apply_rescale(pixels, dataset).astype(np.float32)
    return pixels, dataset.SamplesPerPixel == 3
