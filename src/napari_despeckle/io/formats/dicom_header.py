"""Opens DICOM headers so that nothing in them is quoted."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from napari_despeckle.errors import DespeckleError
from napari_despeckle.io.decoding import decoding, inside
from napari_despeckle.io.formats.marks import has_dicom_mark

# Ultrasound and optical coherence tomography.
_SPECKLED = ("US", "IVUS", "OPT", "OCT", "IVOCT")


@contextmanager
def quietly() -> Iterator[None]:
    """pydicom's warnings and log may quote any field, a patient's too."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("pydicom")
    logger.addFilter(drop)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.removeFilter(drop)


def read_header(path: Path) -> Any:
    """Its fields are parsed as they are used, so use them `quietly` too."""
    return pydicom.dcmread(path, stop_before_pixels=True, force=True)


def describes_an_image(path: Path) -> bool:
    try:
        with decoding("DICOM"), quietly():
            return "Rows" in read_header(path)
    except DespeckleError:
        return False


def is_speckled(path: Path) -> bool:
    """A marked file whose header is damaged counts, so that reading it can say what is wrong."""
    try:
        with decoding("DICOM"), quietly():
            header = read_header(path)
            if "Modality" in header:
                return header.Modality in _SPECKLED
    except DespeckleError:
        pass
    return has_dicom_mark(path)


def dicomdir_images(path: Path) -> list[Path]:
    """The images that a DICOMDIR lists, whether or not they are there."""
    with decoding("a DICOMDIR"), quietly():
        records = read_header(path).DirectoryRecordSequence
        names = [
            "/".join(np.atleast_1d(record.ReferencedFileID))
            for record in records
            if record.get("DirectoryRecordType") == "IMAGE" and "ReferencedFileID" in record
        ]
    # A disc's names are upper case, and some systems mount them in lower case.
    places = [(inside(path, name), inside(path, name.lower())) for name in names]
    return [lower if lower.exists() and not upper.exists() else upper for upper, lower in places]
