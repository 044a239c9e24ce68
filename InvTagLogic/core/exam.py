"""One examination of one patient: its series, and the planes that the tagged ones form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .study import Study

SHORT_AXIS, LONG_AXIS, UNKNOWN_VIEW = "short_axis", "long_axis", "unknown"


@dataclass(frozen=True, eq=False)
class FoundSeries:
    """A series of the export, whether it is used or not."""

    key: str
    """Its name, made unique. `use` and `leave_out` take it."""
    name: str
    description: str
    number: int | None
    uid: str
    files: tuple[Path, ...]
    shape: tuple[int, ...]
    frame_count: int
    tags: str
    """What the pixels show: "grid", "lines", "none" or "unclear"."""
    planes: tuple[str, ...]
    reason: str
    """Why it, or a slice of it, was left out, such as "shows no tags"."""
    thumbnail: Callable[[], np.ndarray]
    """Reads the middle slice of the first frame, as (rows, columns)."""


@dataclass(frozen=True, eq=False)
class Plane:
    """Series that are reconstructed together: of one slice, one stack or one volume."""

    name: str
    view: str
    series_names: tuple[str, ...]
    study: Study | None
    error: str | None = None
    """Why there is no study."""


@dataclass(frozen=True, eq=False)
class Exam:
    """Paths and the patient's fields are for the screen, not for a result."""

    planes: tuple[Plane, ...]
    series: tuple[FoundSeries, ...] = ()
    left_out: tuple[str, ...] = ()
    """A sentence for each series or file that was not used."""
    warnings: tuple[str, ...] = ()
    other_files: tuple[Path, ...] = ()
    patient_id: str = field(default="", repr=False)
    patient_name: str = field(default="", repr=False)
    study_uid: str = ""
    study_date: str = ""
    study_description: str = ""
    private_words: frozenset[str] = field(default=frozenset(), repr=False)
    """The patient's names, number and date of birth, to be kept out of a result."""

    @property
    def studies(self) -> dict[str, Study]:
        """By the plane's name. A plane that cannot be used is not among them, and is named in `warnings`."""
        return {plane.name: plane.study for plane in self.planes if plane.study is not None}
