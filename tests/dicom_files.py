"""Writes small DICOM files."""

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset
from pydicom.encaps import encapsulate

PATIENT = "Hidden^Name"


def region(step, data_type=1, spatial_format=1):
    made = Dataset()
    made.RegionSpatialFormat, made.RegionDataType = spatial_format, data_type
    made.PhysicalUnitsXDirection = 3 if spatial_format == 1 else 4
    made.PhysicalUnitsYDirection = 3 if spatial_format == 1 else 7
    made.PhysicalDeltaY, made.PhysicalDeltaX = step
    return made


def write_dicom(path, pixels, photometric="MONOCHROME2", encoded=None, **fields):
    """`encoded` is a transfer syntax and a function that encodes one frame."""
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = uid.UltrasoundImageStorage, uid.generate_uid()
    dataset.Modality, dataset.PatientName = "US", PATIENT
    dataset.set_pixel_data(pixels, photometric, 8 * pixels.itemsize)
    if encoded:
        frames = pixels if "NumberOfFrames" in dataset else pixels[np.newaxis]
        dataset.file_meta.TransferSyntaxUID, encode = encoded
        dataset.PixelData = encapsulate([bytes(encode(frame.copy())) for frame in frames])
    for name, value in fields.items():
        setattr(dataset, name, value)
    dataset.save_as(path, enforce_file_format=True)
    return path
