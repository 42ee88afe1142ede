"""DICOM series on disk: pydicom groups the files, and dcm2niix knows the vendors' quirks."""

from rtdmri_simulator.readers.dicom.series import read_dicom

__all__ = ["read_dicom"]
