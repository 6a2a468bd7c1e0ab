"""Writes a result as a derived DICOM image, under the header of the file that it came from.

That header is read only here, and goes nowhere but into the output.
"""

import hashlib
import json
import os
import uuid
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

from napari_despeckle.errors import DespeckleError
from napari_despeckle.io.formats.dicom_geometry import CARTESIAN_GROUP, is_cartesian
from napari_despeckle.io.formats.dicom_header import (
    RECORD_ELEMENT,
    RECORD_GROUP,
    digest_of,
    quietly,
    read_whole,
)
from napari_despeckle.io.formats.dicom_values import as_stored, is_colour, pixel_field
from napari_despeckle.io.picture import Picture
from napari_despeckle.io.record import KEY, text_of, without_layout
from napari_despeckle.numerics.compiled import Array

_NAME = "napari-despeckle"
_VERSION = version(_NAME)
# What was true only of the source's pixels, their encoding, or the file that held them.
_STALE = (
    "IconImageSequence", "HistogramSequence", "SmallestImagePixelValue", "LargestImagePixelValue",
    "SmallestPixelValueInSeries", "LargestPixelValueInSeries", "SmallestImagePixelValueInPlane",
    "LargestImagePixelValueInPlane", "ExtendedOffsetTable", "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength", "AvailableTransferSyntaxUID",
    "DigitalSignaturesSequence", "MACParametersSequence", "DataSetTrailingPadding",
    "InstanceCreationDate", "InstanceCreationTime", "InstanceCreatorUID", "SOPInstanceStatus",
    "SOPAuthorizationDateTime", "SOPAuthorizationComment",
    "DerivationImageSequence", "SourceImageEvidenceSequence",
)  # fmt: skip
_ALWAYS_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, *uid.MPEGTransferSyntaxes)
# By type of field, the bytes of a word, where pydicom leaves their order alone.
_WORDS = {"OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}
_MOST_PIXEL_BYTES = (1 << 32) - 2
_SERIES_OFFSET, _LARGEST_NUMBER = 1000, (1 << 31) - 1
# In bytes, as some readers count them.
_LONG_STRING, _SHORT_TEXT = 64, 1024


def check_dicom(picture: Picture) -> None:
    source = picture.native.get("dicom")
    if not source:
        raise DespeckleError(
            "DICOM is written only for an image that was read from DICOM, or its result, since "
            "the study and the patient are taken from that file. Write TIFF instead."
        )
    if list(picture.data.shape) != source["shape"]:
        raise DespeckleError(
            f"Its shape is {picture.data.shape}, and its DICOM source's is "
            f"{tuple(source['shape'])}. Despeckle the whole image, or write TIFF instead."
        )
    for name, digest in source["files"]:
        path = Path(name)
        if not path.is_file() or digest_of(path) != digest:
            raise DespeckleError(
                f"Its DICOM source, {path}, has {'changed' if path.exists() else 'gone'} since it "
                "was read, and the header is taken from there. Put it back, or write TIFF instead."
            )


def write_dicom(path: Path, picture: Picture) -> None:
    """A joined series becomes a folder, with a file for each of its source's."""
    files = picture.native["dicom"]["files"]
    plane = picture.data.shape[len(picture.shape) - 2 :]
    parts = picture.data.reshape(len(files), -1, *plane)
    if len(files) > 1:
        path.mkdir()
    for number, ((source, digest), frames) in enumerate(zip(files, parts, strict=True), 1):
        target = path / f"{number:05}_despeckled.dcm" if len(files) > 1 else path
        try:
            with quietly():
                dataset = _derived(read_whole(Path(source)), frames, picture.record, digest)
                pydicom.dcmwrite(target, dataset, enforce_file_format=True)
        except DespeckleError:
            raise
        except Exception as error:  # noqa: BLE001  pydicom's words may quote a patient's field.
            code = getattr(error, "errno", None) or getattr(error.__cause__, "errno", None)
            cause = os.strerror(code) if code else "its source has an invalid field"
            raise DespeckleError(f"It cannot be written as DICOM: {cause}.") from None


def _derived(source: Any, frames: Array, record: dict[str, Any], digest: str) -> Dataset:
    if source.BitsAllocated < 8:
        raise DespeckleError("Its DICOM source has one bit a pixel. Write TIFF instead.")
    stored = as_stored(source, frames)
    if stored.nbytes > _MOST_PIXEL_BYTES:
        raise DespeckleError("Uncompressed DICOM holds 4 GB of pixels at most. Write TIFF instead.")
    field = pixel_field(source)
    del source[field]
    dataset = _without_stale(source, source.original_encoding[1] is False, is_cartesian(source))
    _set_pixels(dataset, stored, field, source.file_meta.TransferSyntaxUID)
    # Some scanners state these only in the file's own header.
    kind, instance = (
        source.get(name) or source.file_meta.get(f"MediaStorage{name}")
        for name in ("SOPClassUID", "SOPInstanceUID")
    )
    if not kind:
        raise DespeckleError("Its DICOM source does not say what class it is. Write TIFF instead.")
    dataset.SOPClassUID, dataset.SOPInstanceUID = kind, instance or _uid(digest)
    _refer_to_source(dataset, "recipe" in record)
    _describe(dataset, record)

    # The same source series and settings give the same series, in a later run too.
    settings = record.get("asked") or record.get("recipe", {}).get("arguments")
    series = _uid(dataset.get("SeriesInstanceUID") or digest, settings, record.get("joined"))
    text = text_of(without_layout(record))
    dataset.SeriesInstanceUID = series
    dataset.SOPInstanceUID = _uid(series, digest, text, hashlib.sha256(stored.data).hexdigest())
    if "ConcatenationUID" in dataset:
        for name in ("ConcatenationUID", "SOPInstanceUIDOfConcatenationSource"):
            setattr(dataset, name, _uid(series, dataset.get(name)))
    dataset.private_block(RECORD_GROUP, KEY, create=True).add_new(RECORD_ELEMENT, "UT", text)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def _uid(*parts: Any) -> str:
    """Under the root 2.25, which needs no registration."""
    name = json.dumps([_NAME, _VERSION, *parts], sort_keys=True)
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, name).int}"


def _without_stale(source: Any, big_endian: bool, cartesian: bool = False) -> Dataset:
    """Any private field may describe the old pixels, so only Philips' count of slices stays."""
    kept = Dataset()
    for tag in source.keys():  # noqa: SIM118  Iterating would parse the private fields too.
        if not tag.element or (tag.is_private and not (cartesian and tag.group == CARTESIAN_GROUP)):
            continue
        element = source[tag]
        if element.keyword in _STALE:
            continue
        if element.VR == "SQ":
            element.value = [_without_stale(item, big_endian) for item in element.value]
        elif big_endian and element.VR in _WORDS and element.value:
            words = np.frombuffer(element.value, f"u{_WORDS[element.VR]}")
            element.value = words.byteswap().tobytes()
        kept.add(element)
    return kept


def _set_pixels(dataset: Any, stored: Array, field: Any, syntax: Any) -> None:
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        for element in list(dataset):
            if "PaletteColor" in element.keyword or element.keyword.startswith("PixelPadding"):
                del dataset[element.tag]
        dataset.BitsStored, dataset.HighBit, dataset.SamplesPerPixel = 8, 7, 3
    if is_colour(dataset):
        dataset.PhotometricInterpretation, dataset.PlanarConfiguration = "RGB", 0
    dataset.BitsAllocated = 8 * stored.itemsize
    if field == "PixelData":
        dataset.HighBit = dataset.BitsStored - 1
    kind = {"f4": "OF", "f8": "OD"}.get(
        stored.dtype.str[1:], "OB" if stored.itemsize == 1 else "OW"
    )
    dataset.add_new(field, kind, stored.tobytes())
    if syntax in _ALWAYS_LOSSY:
        # The transfer syntax no longer shows it.
        dataset.LossyImageCompression = "01"


def _item(**fields: Any) -> Dataset:
    item: Any = Dataset()
    item.update(fields)
    return item


def _code(value: str, meaning: str) -> list[Dataset]:
    return [_item(CodeValue=value, CodingSchemeDesignator="DCM", CodeMeaning=meaning)]


def _refer_to_source(dataset: Any, filtered: bool) -> None:
    instance = {
        "ReferencedSOPClassUID": dataset.SOPClassUID,
        "ReferencedSOPInstanceUID": dataset.SOPInstanceUID,
    }
    purpose = _code("121322", "Source image for image processing operation")
    derivation = {
        "SourceImageSequence": [_item(**instance, PurposeOfReferenceCodeSequence=purpose)],
        "DerivationCodeSequence": _code("113087", "Smoothing") if filtered else [],
    }
    dataset.update({name: items for name, items in derivation.items() if items})
    groups = dataset.get("SharedFunctionalGroupsSequence")
    groups = groups or dataset.get("PerFrameFunctionalGroupsSequence")
    kinds = list(np.atleast_1d(dataset.get("ImageType") or []))
    # Many other classes allow only PRIMARY.
    free = len(kinds) < 2 or uid.UID(dataset.SOPClassUID).name.startswith("Ultrasound")
    dataset.ImageType = ["DERIVED", "SECONDARY" if free else str(kinds[1]), *map(str, kinds[2:])]
    if not groups:
        return
    for element in dataset.iterall():
        if element.keyword == "FrameType" and element.VM > 1:
            element.value = ["DERIVED", *element.value[1:]]
    for group in groups:
        group.DerivationImageSequence = [_item(**derivation)]
    series = dataset.get("SeriesInstanceUID")
    listed = _item(SeriesInstanceUID=series, ReferencedSOPSequence=[_item(**instance)])
    dataset.SourceImageEvidenceSequence = [
        _item(StudyInstanceUID=dataset.get("StudyInstanceUID"), ReferencedSeriesSequence=[listed])
    ]
    listed = _item(SeriesInstanceUID=series, ReferencedInstanceSequence=[_item(**instance)])
    dataset.ReferencedSeriesSequence = [*dataset.get("ReferencedSeriesSequence", []), listed]


def _joined(parts: list[Any], most: int) -> str:
    text = " ".join(filter(None, parts))
    return text.encode()[:most].decode(errors="ignore").rstrip()


def _describe(dataset: Any, record: dict[str, Any]) -> None:
    recipe = record.get("recipe")
    title = "Despeckled for research" if recipe else "Saved from napari for research"
    method = f", method {recipe['arguments']['method']}" if recipe else ""
    ours = f"{title} by {_NAME} {_VERSION}{method}. Not for diagnosis."
    dataset.DerivationDescription = _joined(
        [ours, dataset.get("DerivationDescription")], _SHORT_TEXT
    )
    former = "/".join(np.atleast_1d(dataset.get("SeriesDescription") or []))
    dataset.SeriesDescription = _joined([f"{title}:" if former else title, former], _LONG_STRING)
    number = dataset.get("SeriesNumber")
    number = int(number) if isinstance(number, int | float) else 0
    dataset.SeriesNumber = (number + _SERIES_OFFSET) % _LARGEST_NUMBER
    program = _item(
        PurposeOfReferenceCodeSequence=_code("109102", "Processing Equipment"),
        Manufacturer=_NAME,
        SoftwareVersions=_VERSION,
    )
    dataset.ContributingEquipmentSequence = [
        *dataset.get("ContributingEquipmentSequence", []),
        program,
    ]
