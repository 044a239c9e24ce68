"""The slices that a classic or enhanced DICOM file holds. Works with pydicom 2.4 and 3, as Slicer has both."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import pydicom

from ...core.errors import InputError
from ..limits import MAX_AXIS_VOXELS, MAX_FRAMES
from .dicom_values import Attributes, is_ge_magnitude, macros, private_macros, read_header
from .scan import (
    NOBODY,
    NOT_MAGNITUDE,
    UNKNOWN_PROVENANCE,
    Examination,
    NotAScan,
    Provenance,
    UnusableSeries,
    check_size,
    damaged,
    number_within,
    speaks_of_tags,
)

SAME_LAYOUT = 1e-3
_MR_CLASSES = "1.2.840.10008.5.1.4.1.1.4"
_SPECTROSCOPY = "1.2.840.10008.5.1.4.1.1.4.2"
_SESSION = ("StudyID", "StudyTime", "AccessionNumber", "FrameOfReferenceUID")
_IDENTIFY = ("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "StudyInstanceUID", "StudyDate")


@dataclass(frozen=True, slots=True)
class SeriesFacts:
    uid: str
    number: int | None
    description: str
    exam: str
    patient_words: frozenset[str]
    examination: Examination = NOBODY
    study_description: str = ""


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
    provenance: Provenance = UNKNOWN_PROVENANCE
    stated_frames: float | None = None
    """How many images of this slice there should be."""

    @property
    def layout(self) -> tuple[float, ...]:
        return *self.size, *self.pixel_mm, *self.orientation

    def is_alike(self, other: Slice) -> bool:
        return all(abs(a - b) < SAME_LAYOUT for a, b in zip(self.layout, other.layout, strict=True))


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(132)
    has_no_preamble = start[:2] == b"\x08\x00" and start[2:4] in (b"\0\0", b"\x05\0", b"\x08\0", b"\x16\0")
    return start[128:] == b"DICM" or has_no_preamble or path.suffix.lower() in (".dcm", ".ima")


def read_slices(path: Path) -> list[Slice]:
    """Raises NotAScan for a report, a screenshot, a localiser and the like."""
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:  # few real headers are valid
            header, top = read_header(file)
            deflated = top["TransferSyntaxUID"] == pydicom.uid.DeflatedExplicitVRLittleEndian
            _check_kind(path, header, top, has_pixels=deflated or bool(file.read(1)))
            return list(_slices(path, header, top))
    except InputError:
        raise
    except Exception as error:  # pydicom raises errors of many kinds on a broken file
        raise damaged(path, f"its DICOM header cannot be read: {error}") from error


def _check_kind(path: Path, header: pydicom.Dataset, top: Attributes, has_pixels: bool) -> None:
    kind = top.text("SOPClassUID") or top.text("MediaStorageSOPClassUID")
    is_mr = (kind + ".").startswith(_MR_CLASSES + ".") and kind != _SPECTROSCOPY
    if not has_pixels and (is_mr or not kind or not len(header)):
        raise damaged(path, "it ends before its pixels")
    is_colour = top["SamplesPerPixel"] not in (1, None) or top["PhotometricInterpretation"] == "PALETTE COLOR"
    if not has_pixels or top["Modality"] not in ("MR", None) or is_colour:
        raise _unusable(path, top, "is not an MR image", "Give the tagged MR series.")
    if "MOSAIC" in top.words("ImageType"):
        raise _unusable(path, top, "is a Siemens mosaic", "Convert it with dcm2niix, and give the NIfTI files.")


def _unusable(path: Path, top: Attributes, reason: str, remedy: str, may_be_tagged: bool = False) -> NotAScan:
    error, facts = NotAScan(f"{path} {reason}. {remedy}"), _facts(top)
    if top["SeriesInstanceUID"] or facts.number is not None:
        error.series = UnusableSeries(facts.number, facts.description, facts.examination, reason, may_be_tagged)
    return error


def _unplaced(path: Path, top: Attributes, lack: str) -> NotAScan:
    is_cine = bool(top["TriggerTime"] or top["CardiacNumberOfImages"]) or speaks_of_tags(top.text("SeriesDescription"))
    return _unusable(path, top, f"gives no {lack}", "Export the original series.", is_cine)


def stated_series_uid(path: Path) -> str:
    """Of a file that is damaged further on; "" if it breaks off before that."""
    try:
        with warnings.catch_warnings(action="ignore"):
            header = pydicom.dcmread(path, force=True, specific_tags=["SeriesInstanceUID", "SeriesNumber"])
            return str(header.SeriesInstanceUID) if "SeriesNumber" in header else ""
    except Exception:  # pydicom raises errors of many kinds on a broken file
        return ""


def _slices(path: Path, header: pydicom.Dataset, top: Attributes) -> Iterator[Slice]:
    count, size = int(top["NumberOfFrames"] or 1), (int(top["Columns"]), int(top["Rows"]))
    if count > MAX_AXIS_VOXELS * MAX_FRAMES:
        raise InputError(f"{path} is too large: its header claims {count:,} images. Export it again.")
    per_frame = top["PerFrameFunctionalGroupsSequence"]
    if per_frame is None and count > 1:
        raise _unplaced(path, top, "position for its images")
    if per_frame is not None and len(per_frame) != count:
        raise damaged(path, f"it describes {len(per_frame)} of its {count} images")
    shared_group = (top["SharedFunctionalGroupsSequence"] or [None])[0]
    shared = Attributes(*macros(shared_group), behind=top)
    private = Attributes(*private_macros(shared_group), *private_macros(header))
    facts = _facts(top)
    named_tagged = speaks_of_tags(*map(top.text, ("SeriesDescription", "ProtocolName", "ScanOptions")))
    # The pixels are turned over as they are read, which puts air at zero.
    is_inverted = top.text("PhotometricInterpretation") == "MONOCHROME1"
    ruled_out = []
    day = top.text("AcquisitionDate") or top.text("SeriesDate") or top.text("StudyDate")
    time = top.text("AcquisitionTime") or top.text("SeriesTime")
    acquired = top.text("AcquisitionDateTime") or (time and day + time)
    for index, group in enumerate(per_frame or [None]):
        values = Attributes(*macros(group), behind=shared)
        kinds = (values.words("FrameType") or values.words("ImageType")) | values.words("ComplexImageComponent")
        if "LOCALIZER" in kinds or kinds & NOT_MAGNITUDE or not is_ge_magnitude(header):
            ruled_out.append("is a localiser" if "LOCALIZER" in kinds else "holds phase, real or imaginary images")
            continue
        position, orientation, pixel_mm = (
            values.numbers(key) for key in ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing")
        )
        if (len(position), len(orientation), len(pixel_mm)) != (3, 6, 2):
            raise _unplaced(path, top, "position or orientation" if len(pixel_mm) == 2 else "pixel spacing")
        check_size(path, size, 1)
        hints = Attributes(*private_macros(group), behind=private)
        tagging = (values.text("Tagging") or hints.text("Tagging")).upper()
        spacing_mm = values["TagSpacingFirstDimension"] or hints["TagSpacingFirstDimension"]
        angle, acquisition = values.number("TagAngleFirstAxis"), values.number("AcquisitionNumber")
        yield Slice(
            path,
            index,
            top.text("SOPInstanceUID"),
            facts,
            size,
            pixel_mm[::-1],
            orientation,
            position,
            number_within(values["SliceThickness"], 0.01, 100),
            values.number("RescaleSlope") or 1.0,
            0.0 if is_inverted else values.number("RescaleIntercept") or 0.0,
            values.number("NominalCardiacTriggerDelayTime", "TriggerTime"),
            (
                values.number("TemporalPositionIndex", "TemporalPositionIdentifier"),
                values.number("FrameAcquisitionDateTime", "AcquisitionTime"),
                index if count > 1 else values.number("InstanceNumber"),
            ),
            (
                hints.number("TagAngleFirstAxis") if angle is None else angle,
                values.number("EffectiveEchoTime", "EchoTime"),
                values.number("StackID"),
                values.number("TemporalPositionIdentifier"),
                acquisition,
            ),
            named_tagged or tagging in ("GRID", "LINE"),
            None if tagging == "NONE" else number_within(spacing_mm, 2, 50),
            Provenance.of(kinds, acquired, facts.number, acquisition),
            values.number("CardiacNumberOfImages"),
        )
    if len(ruled_out) == count:
        raise _unusable(path, top, ruled_out[0], "Give the tagged magnitude images.")


def _facts(top: Attributes) -> SeriesFacts:
    whose = Examination(*(top.text(keyword).strip() for keyword in _IDENTIFY))
    if not whose.study_uid:
        whose = whose._replace(session=" ".join(map(top.text, _SESSION)).strip())
    return _series_facts(
        top.text("SeriesInstanceUID"),
        top.number("SeriesNumber"),
        top.text("SeriesDescription") or top.text("ProtocolName"),
        whose,
        top.text("StudyDescription"),
    )


@lru_cache(maxsize=1)  # the images of a series then share one
def _series_facts(uid: str, number: float | None, description: str, whose: Examination, study: str) -> SeriesFacts:
    return SeriesFacts(
        uid or str(number),
        None if number is None else int(number),
        "".join(filter(str.isprintable, description)),
        whose.study_uid,
        whose.private_words,
        whose,
        study,
    )
