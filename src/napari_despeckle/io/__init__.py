"""DICOM, sample data, and files in and out."""
