"""Write a series as a scanner would export it."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import SimpleITK as sitk
from pydicom import Dataset
from pydicom.uid import MRImageStorage, generate_uid

from ....io.dicom_writer import decimal_strings, write_dicom_image
from .acquisition import Series
from .settings import ProtocolSettings


def write_nifti(voxels: np.ndarray, series: Series, frame_ms: float, folder: Path) -> None:
    image, direction = sitk.GetImageFromArray(voxels.T, isVector=False), np.eye(4)
    direction[:3, :3] = series.axes
    image.SetDirection(direction.ravel())
    image.SetSpacing([*series.grid.spacing_mm, frame_ms / 1000])
    image.SetOrigin([*series.grid.origin_mm, 0])
    sitk.WriteImage(image, str(folder / f"{series.name}.nii"))


def write_dicom(
    voxels: np.ndarray, series: Series, number: int, times_ms: np.ndarray, settings: ProtocolSettings, folder: Path
) -> None:
    """One file per frame, with no tagging attributes, as most scanners give. Each seed is a patient of its own."""

    def uid(*parts: object) -> str:
        return generate_uid(entropy_srcs=[repr(settings), repr(parts)])

    for frame, time_ms in enumerate(times_ms.tolist()):
        header = Dataset()
        fields = {
            "SOPClassUID": MRImageStorage,
            "SOPInstanceUID": uid(series.name, frame),
            "PatientName": f"Phantom^Seed{settings.seed}",
            "PatientID": f"PHANTOM{settings.seed}",
            "StudyInstanceUID": uid("study"),
            "StudyDate": "20000101",
            "StudyTime": "120000",
            "StudyID": "1",
            "StudyDescription": "Simulated tagged heart",
            "FrameOfReferenceUID": uid("space"),
            "SeriesInstanceUID": uid(series.name),
            "SeriesNumber": number,
            "SeriesDescription": f"cine_{series.name}",
            "InstanceNumber": frame + 1,
            "Modality": "MR",
            "ImageType": ["ORIGINAL", "PRIMARY", "M", "ND"],
            "ScanningSequence": "GR",
            "SequenceVariant": "SK",
            "ScanOptions": "CG",
            "MRAcquisitionType": "2D",
            "PatientPosition": "HFS",
            "TriggerTime": decimal_strings([time_ms])[0],
            "CardiacNumberOfImages": len(times_ms),
        }
        header.update(fields)  # type: ignore[arg-type]
        write_dicom_image(header, voxels[:, :, 0, frame], series.grid, folder / series.name / f"IM{frame + 1:04}.dcm")
