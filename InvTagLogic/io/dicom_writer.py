"""Write one DICOM image, alike under pydicom 2 and 3."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pydicom
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian

from ..core.geometry import Grid


def decimal_strings(numbers: Iterable[float]) -> list[str]:
    """Within the 16 characters that DICOM allows."""
    return [f"{number:.9g}" for number in numbers]


def write_dicom_image(header: pydicom.Dataset, pixels: np.ndarray, grid: Grid, path: Path) -> None:
    """`pixels` are 16-bit integers indexed [i, j], and lie in the first slice of `grid`."""
    header.ImagePositionPatient = decimal_strings(grid.origin_mm)
    header.ImageOrientationPatient = decimal_strings(grid.axes.T[:2].ravel().round(9))
    header.PixelSpacing = decimal_strings(grid.spacing_mm[1::-1])
    header.SliceThickness = decimal_strings(grid.spacing_mm[2:])[0]
    header.Columns, header.Rows = pixels.shape
    header.SamplesPerPixel, header.PhotometricInterpretation = 1, "MONOCHROME2"
    header.BitsAllocated, header.BitsStored, header.HighBit = 16, 16, 15
    header.PixelRepresentation = int(pixels.dtype.kind == "i")
    header.add_new("PixelData", "OW", pixels.T.astype(f"<{pixels.dtype.kind}2").tobytes())
    header.file_meta = FileMetaDataset()
    header.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    header.file_meta.MediaStorageSOPClassUID = header.SOPClassUID
    header.file_meta.MediaStorageSOPInstanceUID = header.SOPInstanceUID
    path.parent.mkdir(parents=True, exist_ok=True)
    if pydicom.__version__.startswith("2."):
        header.is_little_endian, header.is_implicit_VR = True, False
        header.save_as(path, write_like_original=False)
    else:
        header.save_as(path, enforce_file_format=True)
