"""What the headers say of a file or a series, before any voxel is read."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.geometry import Grid
from ..limits import MAX_AXIS_VOXELS, MAX_EXTENT_MM, MAX_FRAME_VOXELS, MAX_FRAMES

NOT_MAGNITUDE = {"P", "PHASE", "PHASE MAP", "VELOCITY MAP", "R", "REAL", "I", "IMAGINARY"}
"""Words of DICOM's image type."""
_MIN_EXTENT_MM = 2
_MAX_SKEW = 1e-3


class Examination(NamedTuple):
    """Whose images these are, as far as a header says."""

    patient_id: str = ""
    patient_name: str = ""
    birth_date: str = ""
    sex: str = ""
    study_uid: str = ""
    study_date: str = ""
    session: str = ""
    """What else tells examinations apart, where there is no study UID."""

    @property
    def patient(self) -> tuple[str, ...]:
        name = " ".join(re.findall(r"[^\W_]+", self.patient_name.casefold()))
        return self.patient_id.casefold(), name, self.birth_date, self.sex

    @property
    def key(self) -> tuple[str, ...]:
        return *self.patient, self.study_uid, self.study_date, self.session

    @property
    def private_words(self) -> frozenset[str]:
        names = re.findall(r"[^\W_]{2,}", self.patient_name)
        return frozenset(names + [word for word in (self.patient_id, self.birth_date) if len(word) > 2])

    def is_other_patient(self, other: Examination) -> bool:
        return any(a and b and a != b for a, b in zip(self.patient, other.patient, strict=True))


class Provenance(NamedTuple):
    """What decides between two series of the same place."""

    is_original: bool = True
    acquired: str = ""
    """Date and time, as they sort."""
    is_corrected: bool = False
    """For the gradients' distortion."""
    series_number: float = 0
    acquisition_number: float = 0

    @staticmethod
    def of(image_type: set[str], acquired: str, series: float | None, acquisition: float | None) -> Provenance:
        is_corrected = bool(image_type & {"DIS2D", "DIS3D"})
        return Provenance("DERIVED" not in image_type, acquired, is_corrected, series or 0, acquisition or 0)


NOBODY, UNKNOWN_PROVENANCE = Examination(), Provenance()


class UnusableSeries(NamedTuple):
    """A DICOM series, or a part of one, that its header rules out."""

    number: int | None
    description: str
    examination: Examination
    reason: str
    may_be_tagged: bool = False

    @property
    def name(self) -> str:
        return series_name(self.number, self.description)


class NotAScan(InputError):
    """A sound file of another kind. In a folder it is passed over."""

    series: UnusableSeries | None = None


@dataclass(frozen=True)
class Frame:
    file: Path
    read: Callable[[], np.ndarray]
    """Gives a new float32 array, indexed [i, j, k]."""
    number_in_file: int | None = None
    time_ms: float | None = None

    def label(self, with_folder: bool = True) -> str:
        file = str(self.file) if with_folder else self.file.name
        return file if self.number_in_file is None else f"frame {self.number_in_file} of {file}"


@dataclass(frozen=True, eq=False)
class Scan:
    name: str
    grid: Grid
    frames: tuple[Frame, ...]
    files: tuple[Path, ...]
    slice_thickness_mm: float | None = None
    tag_spacing_hint_mm: float | None = None
    says_tagged: bool | None = None
    """Whether the scanner's header speaks of tags; None where there is no such header."""
    exam: str | None = None
    patient_words: frozenset[str] = frozenset()
    """The patient's names and number, to be kept out of the result."""
    frame_numbers: tuple[int, ...] | None = None
    """As the file names count them."""
    warnings: tuple[str, ...] = ()
    examination: Examination = NOBODY
    provenance: Provenance = UNKNOWN_PROVENANCE

    @property
    def label(self) -> str:
        return f"'{self.name}' ({self.files[0]}{', ...' if len(self.files) > 1 else ''})"


def series_name(number: int | None, description: str) -> str:
    return ("unnumbered" if number is None else str(number)) + (f" ({description})" if description else "")


def damaged(path: Path, cause: object) -> InputError:
    # Libraries quote the bytes that they stumbled over.
    words = "".join(letter if letter.isprintable() else " " for letter in str(cause)[:160]).strip(" .")
    return InputError(f"{path} is damaged or cut short ({words}). Copy or export it again.")


def decimal_commas(path: Path) -> InputError:
    return InputError(f"{path} has decimal commas in the numbers of its header. Export it again with decimal points.")


def check_size(source: object, shape: Sequence[int], frames: int) -> None:
    size = " x ".join(map(str, shape))
    if min(*shape, frames) < 1:
        raise InputError(f"{source} holds no voxels: its header gives {frames} frames of {size}. Export it again.")
    if max(shape) > MAX_AXIS_VOXELS or math.prod(shape) > MAX_FRAME_VOXELS:
        raise InputError(
            f"{source} is too large: its header claims {size} voxels, and the limits are {MAX_AXIS_VOXELS} along an "
            f"axis and {MAX_FRAME_VOXELS:,} in a frame. Crop it, or export it again if the header is wrong."
        )
    if frames > MAX_FRAMES:
        raise InputError(f"{source} claims {frames} frames, and the limit is {MAX_FRAMES}. Export fewer.")


def checked_grid(source: object, shape: Sequence[int], affine: np.ndarray, for_labels: bool = False) -> Grid:
    """The grid of a header, with the rounding errors of its right angles taken out. Labels may be tiny, or sheared."""
    grid = Grid(tuple(int(n) for n in shape), np.asarray(affine, float))
    if not np.isfinite(grid.affine).all() or grid.spacing_mm.min() < 1e-6:
        raise InputError(f"{source} gives no usable voxel size or position. Export it again.")
    extent_mm = float((grid.spacing_mm * grid.shape).max())
    if extent_mm > MAX_EXTENT_MM or (extent_mm < _MIN_EXTENT_MM and not for_labels):
        raise InputError(
            f"{source} claims to be {extent_mm:.3g} mm across, and the limits are {_MIN_EXTENT_MM} and "
            f"{MAX_EXTENT_MM} mm. Correct the voxel size or its unit in the header."
        )
    if for_labels and abs(np.linalg.det(grid.axes)) > _MAX_SKEW:
        return grid
    axes = grid.axes
    if grid.shape.count(1) == 1:  # a lone slice has no third direction to get wrong
        thin = grid.shape.index(1)
        normal = np.cross(axes[:, thin - 2], axes[:, thin - 1])
        axes[:, thin] = -normal if normal @ axes[:, thin] < 0 else normal
    skew = np.abs(axes.T @ axes - np.eye(3)).max()
    if skew > _MAX_SKEW:
        raise InputError(
            f"{source} lies on a sheared grid, {math.degrees(math.asin(min(skew, 1))):.1f} degrees off square, as from "
            "a gantry tilt or an affine registration. Export the original scan, or resample it to a square grid."
        )
    left, _, right = np.linalg.svd(axes)
    return Grid.from_axes(grid.shape, left @ right if skew > 1e-12 else axes, grid.spacing_mm, grid.origin_mm)


def number_within(value: Any, low: float, high: float) -> float | None:
    """Headers hold empty strings, text and absurd values where a number should be."""
    try:
        number = float(value.replace(",", ".") if isinstance(value, str) else value)
        return number if low <= number <= high else None
    except (TypeError, ValueError):
        return None


def rising_times_ms(values: Any, count: int, unit_ms: float = 1.0) -> list[float | None]:
    """One time per frame, or None for each where the header's list cannot be that."""
    times = [number_within(value, -1e9, 1e9) for value in values] if isinstance(values, list) else []
    known = [time * unit_ms for time in times if time is not None]
    if len(times) == len(known) == count and all(np.diff(known) > 0):
        return [round(time, 6) for time in known]
    return [None] * count


def speaks_of_tags(*texts: object) -> bool:
    """The series' own description comes first, and a denial there prevails: a protocol may name a whole exam."""
    for text in map(str, texts):
        if re.search(r"(?i)(?<![a-z])(un|non?|not|without|w/o)[-_ ]?tag|tag(s|ging)?[-_ ]?(off|free|less)", text):
            return False
        if re.search(r"(?<![a-z])(?i:tag)|Tag|TAG|(?i:tagg|spamm|dante)", text):
            return True
    return False


def no_voxel_size_warning(path: Path) -> str:
    return f"{path.name} gives no voxel size, so 1 mm is assumed. Check that, since all lengths depend on it."


def no_position_warning(path: Path) -> str:
    return f"{path.name} does not say where it lies in the patient, so left and right may be wrong."
