"""Write computed images as a DICOM series that a PACS files under the study that they came from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.uid import MRImageStorage, generate_uid

from ..core.geometry import Grid, Volume
from .dicom_writer import decimal_strings, write_dicom_image

# Type 2 in the MR Image IOD: present, even if empty.
_ALWAYS = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "StudyID"),
    *("AccessionNumber", "ReferringPhysicianName", "PatientPosition", "PositionReferenceIndicator"),
    *("RepetitionTime", "EchoTime", "EchoTrainLength", "MRAcquisitionType"),
)
_IF_KNOWN = (
    *("IssuerOfPatientID", "PatientAge", "PatientSize", "PatientWeight", "StudyDescription", "InstitutionName"),
    *("StudyInstanceUID", "FrameOfReferenceUID", "BodyPartExamined", "Laterality", "MagneticFieldStrength"),
)
LARGEST_STORED = 32000


@dataclass(frozen=True, eq=False)
class DerivedSeries:
    description: str
    version: str | None
    """Of InvTag, when it made the result."""
    frames: Sequence[Volume]
    times_ms: Sequence[float] | None
    window: tuple[float, float]
    """The values that are shown as black and as white."""
    step: float
    """The value that is stored as 1."""
    is_percent: bool = False


def write_derived_series(series: DerivedSeries, source: Dataset, number: int, folder: Path) -> None:
    """One MR image per slice and frame. `source` is the header of one of the scans."""
    shared = _shared_header(series, source, number)
    _add_scale(shared, series)
    for frame, volume in enumerate(series.frames):
        for index, (pixels, grid) in enumerate(_slices(volume)):
            header = deepcopy(shared)
            header.SOPInstanceUID = generate_uid()
            header.InstanceNumber = index * len(series.frames) + frame + 1
            header.TemporalPositionIdentifier = frame + 1
            if series.times_ms:
                header.TriggerTime = decimal_strings([series.times_ms[frame]])[0]
            stored = np.rint(np.nan_to_num(pixels) / series.step).clip(-LARGEST_STORED, LARGEST_STORED).astype(np.int16)
            write_dicom_image(header, stored, grid, folder / f"IM{header.InstanceNumber:05}.dcm")


def _shared_header(series: DerivedSeries, source: Dataset, number: int) -> Dataset:
    header, now = Dataset(), datetime.now()
    header.SpecificCharacterSet = "ISO_IR 192"
    for keyword in (*_ALWAYS, *_IF_KNOWN):
        value = source.get(keyword)
        if value or keyword in _ALWAYS:
            # As text, so that it is encoded again in this file's character set.
            setattr(header, keyword, None if value is None else str(value))
    if "FrameOfReferenceUID" not in header:
        header.FrameOfReferenceUID = generate_uid(entropy_srcs=[str(source.StudyInstanceUID)])
    if "BodyPartExamined" not in header and "Laterality" not in header:
        header.Laterality = None
    fields = {
        "SOPClassUID": MRImageStorage,
        "Modality": "MR",
        "ImageType": ["DERIVED", "SECONDARY", "OTHER"],
        "SeriesInstanceUID": generate_uid(),
        "SeriesNumber": number,
        "SeriesDescription": series.description.replace("\\", "/").encode()[:64].decode(errors="ignore"),
        "SeriesDate": f"{now:%Y%m%d}",
        "SeriesTime": f"{now:%H%M%S}",
        "ContentDate": f"{now:%Y%m%d}",
        "ContentTime": f"{now:%H%M%S}",
        "Manufacturer": "InvTag",
        "SoftwareVersions": series.version,
        "DerivationDescription": "Computed from tagged MRI by InvTag. Research software, not a medical device.",
        "ImageComments": "Not for diagnostic use",
        "ScanningSequence": "RM",
        "SequenceVariant": "NONE",
        "ScanOptions": "CG" if series.times_ms else None,
        "NumberOfTemporalPositions": len(series.frames),
        "CardiacNumberOfImages": len(series.frames),
    }
    header.update(fields)  # type: ignore[arg-type]
    if source.get("SOPClassUID") and source.get("SOPInstanceUID"):
        reference = Dataset()
        reference.ReferencedSOPClassUID, reference.ReferencedSOPInstanceUID = source.SOPClassUID, source.SOPInstanceUID
        header.SourceImageSequence = [reference]
    return header


def _add_scale(header: Dataset, series: DerivedSeries) -> None:
    """An MR image has no rescale slope, and viewers differ on whether they apply one. So the window is as stored."""
    low, high = np.divide(series.window, series.step)
    header.WindowCenter, header.WindowWidth = decimal_strings([(low + high) / 2, max(high - low, 1)])
    if series.is_percent:
        unit, mapping = Dataset(), Dataset()
        unit.CodeValue, unit.CodingSchemeDesignator, unit.CodeMeaning = "%", "UCUM", "Percent"
        mapping.MeasurementUnitsCodeSequence, mapping.LUTLabel, mapping.LUTExplanation = [unit], "STRAIN", "Strain"
        mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = series.step, 0.0
        mapping.add_new("RealWorldValueFirstValueMapped", "SS", -LARGEST_STORED)
        mapping.add_new("RealWorldValueLastValueMapped", "SS", LARGEST_STORED)
        header.RealWorldValueMappingSequence = [mapping]


def _slices(volume: Volume) -> Iterator[tuple[np.ndarray, Grid]]:
    across = volume.grid.shape.index(1) if 1 in volume.grid.shape[:2] else 2
    order = [*(axis for axis in range(3) if axis != across), across]
    grid = Grid(tuple(volume.grid.shape[axis] for axis in order), volume.grid.affine[:, [*order, 3]])
    for index, pixels in enumerate(np.moveaxis(volume.voxels, across, 0)):
        yield (
            pixels,
            Grid.from_axes((*pixels.shape, 1), grid.axes, grid.spacing_mm, grid.positions(np.array([0, 0, index]))),
        )
