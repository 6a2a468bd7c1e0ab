"""DICOM, read as an ultrasound scanner means it. No patient field is ever looked at."""

import warnings
from math import isclose, isfinite
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.encaps import generate_frames
from pydicom.errors import InvalidDicomError
from pydicom.pixels import apply_color_lut, apply_rescale, convert_color_space  # type: ignore[attr-defined]
from pydicom.pixels.utils import get_expected_length

from napari_despeckle.errors import DespeckleError
from napari_despeckle.io.picture import Axis, Picture, check_declared_size, decoding
from napari_despeckle.numerics.compiled import Array

# Codes of the ultrasound region sequence.
_TWO_DIMENSIONAL, _TISSUE, _CENTIMETRES = 1, 1, 3
_MOST_PADDING = 128
# pydicom decodes these only with plugins that are not dependencies.
_BY_IMAGECODECS = {
    uid.JPEGLossless: "jpeg_decode",
    uid.JPEGLosslessSV1: "jpeg_decode",
    uid.JPEGLSLossless: "jpegls_decode",
    uid.JPEGLSNearLossless: "jpegls_decode",
}


def has_dicom_mark(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM"
    except OSError:
        return False


def is_ultrasound(path: Path) -> bool:
    """A marked file whose header is damaged counts, so that reading it can say what is wrong."""
    try:
        with decoding("DICOM"), warnings.catch_warnings(action="ignore"):
            header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
            if "Modality" in header:
                return header.Modality in ("US", "IVUS")
    except DespeckleError:
        pass
    return has_dicom_mark(path)


def read_dicom(path: Path) -> Picture:
    # pydicom's warnings may quote any field, a patient's too.
    with decoding("DICOM"), warnings.catch_warnings(action="ignore"):
        dataset = pydicom.dcmread(path, force=True)
        if "PixelData" not in dataset:
            raise InvalidDicomError("it holds no pixel data")
        if "TransferSyntaxUID" not in dataset.file_meta:
            dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        frames = int(dataset.get("NumberOfFrames") or 1)
        samples = frames * dataset.Rows * dataset.Columns * dataset.SamplesPerPixel
        check_declared_size(path, samples * max(dataset.BitsAllocated // 8, 1))
        if not dataset.file_meta.TransferSyntaxUID.is_encapsulated:
            _refuse_surplus(dataset, frames)
        pixels = _decode(dataset, frames)
        if pixels.size != samples:
            raise InvalidDicomError(f"it declares {samples} samples, and holds {pixels.size}")
        pixels, rgb = _as_shown(dataset, pixels)
        plane, notes = _plane_axes(dataset)
        return Picture(pixels, rgb, (_frame_axis(dataset), *plane) if frames > 1 else plane, notes)


def _refuse_surplus(dataset: Any, frames: int) -> None:
    """pydicom drops surplus bytes as padding. Whole rows or columns of them mean a wrong shape."""
    needed, held = get_expected_length(dataset), len(dataset.PixelData)
    surplus, rows = held - needed, dataset.Rows * frames
    # The length is rounded up to an even number.
    if surplus > _MOST_PADDING and any(
        surplus % size <= 1 for size in (rows, max(needed // rows, 1))
    ):
        raise InvalidDicomError(f"it declares {needed} bytes of pixels, and holds {held}")


def _decode(dataset: Any, frames: int) -> Array:
    """Grey levels, palette indices or RGB. pydicom converts YBR itself."""
    codec = _BY_IMAGECODECS.get(dataset.file_meta.TransferSyntaxUID)
    if codec is None:
        return dataset.pixel_array
    import imagecodecs

    # Without these, libjpeg would guess a colour space and convert from it.
    untouched = codec == "jpeg_decode" and dataset.SamplesPerPixel == 3
    options = {"colorspace": "RGB", "outcolorspace": "RGB"} if untouched else {}
    encoded = generate_frames(dataset.PixelData, number_of_frames=frames)
    pixels = np.stack([getattr(imagecodecs, codec)(frame, **options) for frame in encoded])
    if dataset.PixelRepresentation:
        unused = 8 * pixels.itemsize - dataset.BitsStored
        pixels = (pixels << unused).view(f"i{pixels.itemsize}") >> unused
    if dataset.PhotometricInterpretation.startswith("YBR"):
        pixels = convert_color_space(pixels, "YBR_FULL", "RGB")
    return pixels if len(pixels) > 1 else pixels[0]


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


def _frame_axis(dataset: Any) -> Axis:
    if dataset.get("SOPClassUID") == uid.EnhancedUSVolumeStorage:
        return Axis("frame")
    interval = float(dataset.get("FrameTime") or 0)
    return Axis("time", interval, "ms") if interval > 0 else Axis("time")


def _plane_axes(dataset: Any) -> tuple[tuple[Axis, ...], tuple[str, ...]]:
    """Millimetres from the tissue regions, or else from PixelSpacing."""
    regions = [
        region
        for region in dataset.get("SequenceOfUltrasoundRegions") or []
        if region.get("RegionSpatialFormat") == _TWO_DIMENSIONAL
        and region.get("PhysicalUnitsXDirection") == _CENTIMETRES
        and region.get("PhysicalUnitsYDirection") == _CENTIMETRES
    ]
    regions = [region for region in regions if region.get("RegionDataType") == _TISSUE] or regions
    steps: list[list[float]] = [
        [10 * abs(r.get(f"PhysicalDelta{axis}") or 0) for axis in "YX"] for r in regions
    ]
    if not steps and dataset.get("PixelSpacing"):
        steps = [[float(step) for step in dataset.PixelSpacing]]
    steps = [pair for pair in steps if all(isfinite(step) and step > 0 for step in pair)]
    in_pixels = (Axis("y"), Axis("x"))
    if not steps:
        return in_pixels, ("The file gives no pixel spacing, so lengths are in pixels.",)
    if not all(
        isclose(a, b, rel_tol=1e-3) for pair in steps for a, b in zip(pair, steps[0], strict=True)
    ):
        return in_pixels, ("The tissue regions differ in spacing, so lengths are in pixels.",)
    overhang = any(
        r.get("RegionLocationMaxX1", 0) > dataset.Columns
        or r.get("RegionLocationMaxY1", 0) > dataset.Rows
        for r in regions
    )
    note = "The calibrated region overhangs the image. If it was resized, the spacing is wrong."
    return (Axis("y", steps[0][0], "mm"), Axis("x", steps[0][1], "mm")), (note,) * overhang
