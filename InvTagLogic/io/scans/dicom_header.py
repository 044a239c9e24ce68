"""The slices that a classic or enhanced DICOM file holds. Works with pydicom 2.4 and 3, as Slicer has both."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pydicom

from ...core.errors import InputError
from ..limits import MAX_AXIS_VOXELS, MAX_FRAMES
from .scan import NOT_MAGNITUDE, NotAScan, check_size, damaged, number_within, speaks_of_tags

_MR_CLASSES = "1.2.840.10008.5.1.4.1.1.4"
_SPECTROSCOPY = "1.2.840.10008.5.1.4.1.1.4.2"
_GROUP_MACROS = (
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "FrameContentSequence",
    "CardiacSynchronizationSequence",
    "MRImageFrameTypeSequence",
    "MREchoSequence",
    "MRModifierSequence",
    "MRImagingModifierSequence",
)
_PHILIPS_MACROS = (0x2005140E, 0x2005140F)


@dataclass(frozen=True, slots=True)
class SeriesFacts:
    uid: str
    number: int | None
    description: str
    exam: str
    patient_words: frozenset[str]


@dataclass(frozen=True, slots=True)
class Slice:
    file: Path
    index_in_file: int
    instance_uid: str
    series: SeriesFacts
    size: tuple[int, int]
    """Columns, rows."""
    pixel_mm: tuple[float, ...]
    """Along a row, then along a column."""
    orientation: tuple[float, ...]
    position_mm: tuple[float, ...]
    thickness_mm: float | None
    slope: float
    intercept: float
    trigger_ms: float | None
    other_orders: tuple[float | None, ...]
    """What else may tell the order in time, best first."""
    variants: tuple[float | None, ...]
    """What may tell apart two acquisitions in one series, best first."""
    says_tagged: bool
    tag_spacing_mm: float | None


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(132)
    has_no_preamble = start[:2] == b"\x08\x00" and start[2:4] in (b"\0\0", b"\x05\0", b"\x08\0", b"\x16\0")
    return start[128:] == b"DICM" or has_no_preamble or path.suffix.lower() in (".dcm", ".ima")


def read_slices(path: Path) -> list[Slice]:
    """Raises NotAScan for a report, a screenshot, a localiser and the like."""
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:  # few real headers are valid
            header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
            deflated = header.file_meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian
            _check_kind(path, header, has_pixels=deflated or bool(file.read(1)))
            slices = list(_slices(path, header))
    except InputError:
        raise
    except Exception as error:  # pydicom raises errors of many kinds on a broken file
        raise damaged(path, f"its DICOM header cannot be read: {error}") from error
    if not slices:
        raise NotAScan(f"{path} is a localiser, or a phase, real or imaginary image. Give the tagged magnitude images.")
    return slices


def _check_kind(path: Path, header: pydicom.Dataset, has_pixels: bool) -> None:
    kind = str(header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID") or "")
    is_mr = (kind + ".").startswith(_MR_CLASSES + ".") and kind != _SPECTROSCOPY
    if not has_pixels and (is_mr or not kind or not len(header)):
        raise damaged(path, "it ends before its pixels")
    if not has_pixels or header.get("Modality", "MR") != "MR" or header.get("SamplesPerPixel", 1) != 1:
        raise NotAScan(f"{path} is not an MR image. Give the tagged MR series.")
    if "MOSAIC" in _words(header.get("ImageType")):
        raise NotAScan(f"{path} is a Siemens mosaic. Convert it with dcm2niix, and give the NIfTI files.")


def _slices(path: Path, header: pydicom.Dataset) -> Iterator[Slice]:
    count, size = int(header.get("NumberOfFrames") or 1), (int(header.Columns), int(header.Rows))
    check_size(path, size, 1)
    if count > MAX_AXIS_VOXELS * MAX_FRAMES:
        raise InputError(f"{path} is too large: its header claims {count:,} images. Export it again.")
    per_frame = header.get("PerFrameFunctionalGroupsSequence")
    if per_frame is None and count > 1:
        raise NotAScan(f"{path} does not say where its images lie. Export the original series.")
    if per_frame is not None and len(per_frame) != count:
        raise damaged(path, f"it describes {len(per_frame)} of its {count} images")
    shared = [*_macros((header.get("SharedFunctionalGroupsSequence") or [None])[0]), header]
    private = _private_macros((header.get("SharedFunctionalGroupsSequence") or [None])[0]) + _private_macros(header)
    facts = _series_facts(header)
    named_tagged = speaks_of_tags(*(header.get(key) for key in ("SeriesDescription", "ProtocolName", "ScanOptions")))
    for index, group in enumerate(per_frame or [None]):
        values = _Lookup(_macros(group) + shared)
        hints = _Lookup(values.places + _private_macros(group) + private)
        kinds = _words(values["FrameType"] or values["ImageType"]) | _words(values["ComplexImageComponent"])
        if "LOCALIZER" in kinds or kinds & NOT_MAGNITUDE:
            continue
        position, orientation, pixel_mm = (
            tuple(map(float, values[key] or ()))
            for key in ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing")
        )
        if (len(position), len(orientation), len(pixel_mm)) != (3, 6, 2):
            raise NotAScan(f"{path} does not say where its image lies. Export the original series.")
        tagging = str(hints["Tagging"] or "").upper()
        yield Slice(
            path,
            index,
            str(header.get("SOPInstanceUID", "")),
            facts,
            size,
            pixel_mm[::-1],
            orientation,
            position,
            number_within(values["SliceThickness"], 0.01, 100),
            values.number("RescaleSlope") or 1.0,
            values.number("RescaleIntercept") or 0.0,
            values.number("NominalCardiacTriggerDelayTime", "TriggerTime"),
            (
                values.number("TemporalPositionIndex", "TemporalPositionIdentifier"),
                values.number("FrameAcquisitionDateTime", "AcquisitionTime"),
                index if count > 1 else values.number("InstanceNumber"),
            ),
            (
                hints.number("TagAngleFirstAxis"),
                values.number("EffectiveEchoTime", "EchoTime"),
                values.number("StackID"),
                values.number("TemporalPositionIdentifier"),
                values.number("AcquisitionNumber"),
            ),
            named_tagged or tagging in ("GRID", "LINE"),
            None if tagging == "NONE" else number_within(hints["TagSpacingFirstDimension"], 2, 50),
        )


class _Lookup:
    """An attribute from the first of several data sets that has it."""

    def __init__(self, places: list[pydicom.Dataset]) -> None:
        self.places = places

    def __getitem__(self, keyword: str) -> Any:
        tag = pydicom.tag.Tag(keyword)
        found = (place[tag] for place in self.places if tag in place)
        return next((element.value for element in found if not element.is_empty), None)

    def number(self, *keywords: str) -> float | None:
        numbers = (number_within(self[keyword], -1e30, 1e30) for keyword in keywords)
        return next((number for number in numbers if number is not None), None)


def _macros(group: pydicom.Dataset | None) -> list[pydicom.Dataset]:
    return [] if group is None else [group[name][0] for name in _GROUP_MACROS if group.get(name)]


def _private_macros(group: pydicom.Dataset | None) -> list[pydicom.Dataset]:
    found = [] if group is None else [group[tag] for tag in _PHILIPS_MACROS if tag in group]
    return [element[0] for element in found if element.VR == "SQ" and element.value]


def _words(value: Any) -> set[str]:
    return {str(word).upper() for word in ([value] if isinstance(value, str) else value or [])}


def _series_facts(header: pydicom.Dataset) -> SeriesFacts:
    number = number_within(header.get("SeriesNumber"), -1e12, 1e12)
    names = re.findall(r"[^\W_]{2,}", str(header.get("PatientName") or ""))
    identifiers = [str(header.get(key) or "") for key in ("PatientID", "PatientBirthDate")]
    return SeriesFacts(
        str(header.get("SeriesInstanceUID") or number),
        None if number is None else int(number),
        "".join(filter(str.isprintable, str(header.get("SeriesDescription") or header.get("ProtocolName") or ""))),
        str(header.get("StudyInstanceUID") or ""),
        frozenset(names + [word for word in identifiers if len(word) > 2]),
    )
