"""Find the planes, series and frames of an exam in files."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..core.errors import InputError
from ..core.exam import Exam
from ..core.study import Study
from .checked_exam import checked_exam
from .checked_study import checked_study
from .scans.discovery import survey
from .scans.examinations import only_one, refuse_damage, sort_findings
from .scans.grouping import Selection, stated_series

PathLike = str | os.PathLike[str]
_GIVE_SCANS = "Give the scans either as a folder or files, or with --series once per series."


def load_study(*paths: PathLike, series: Sequence[Sequence[PathLike] | PathLike] | None = None) -> Study:
    """Open tagged scans in DICOM, NIfTI, NRRD or MetaImage files, and check that they can be used.

    Give folders or files, in which series and frames are found. Or give `series`: for each, its frames in order, its
    4D file or its folder. Every frame is read once now, and again whenever it is asked for. Raises InputError.
    """
    if bool(paths) == bool(series):
        raise InputError(_GIVE_SCANS)
    if series:
        listed = [[one] if isinstance(one, str | os.PathLike) else one for one in series]
        return checked_study(stated_series([[_absolute(file) for file in files] for files in listed]))
    exam = load_exam(*paths)
    if len(exam.planes) > 1:
        names = ", ".join(plane.name for plane in exam.planes)
        raise InputError(f"{paths[0]} holds several planes ({names}). Open it with load_exam, or give one of them.")
    return exam.studies[exam.planes[0].name]


def load_exam(
    *paths: PathLike, use: Iterable[str | int] = (), leave_out: Iterable[str | int] = (), examination: int | None = None
) -> Exam:
    """Find the tagged series among all that the folders or files hold, and group them into planes.

    `use` and `leave_out` overrule the choice, by the series' numbers or names. `examination` picks one of several,
    counted from 1. Raises InputError if no plane can be used, or if several examinations hold tags.
    """
    places = _absolutes(paths)
    found = survey(places, tolerant=True)
    examinations = sort_findings(found, places, use, leave_out)
    if examination is not None and not 0 < examination <= len(examinations):
        raise InputError(f"{paths[0]} holds no examination {examination}. Choose from 1 to {len(examinations)}.")
    chosen = only_one(examinations) if examination is None else examinations[examination - 1]
    refuse_damage(chosen)
    exam = checked_exam(chosen, tuple(found.passed_over))
    if exam.planes and not exam.studies:
        raise InputError(exam.planes[0].error)
    if not exam.planes:
        first = next(iter(chosen.keys))
        if all(one.frame_count == 1 for one in chosen.keys):
            checked_study(Selection([first.scan()]))  # refuses it for its one frame
        raise InputError(
            f"No tagged series was found in {paths[0]}: {exam.left_out[0]} Of {len(exam.series)} series, none is used. "
            "Export the tagged ones too, or name them with --use."
        )
    return exam


def find_exams(*paths: PathLike, use: Iterable[str | int] = (), leave_out: Iterable[str | int] = ()) -> list[Exam]:
    """Every examination by itself, whether or not it has a usable plane, for a user to choose from."""
    places = _absolutes(paths)
    found = survey(places, tolerant=True)
    return [checked_exam(one, tuple(found.passed_over)) for one in sort_findings(found, places, use, leave_out)]


def _absolutes(paths: Sequence[PathLike]) -> list[Path]:
    if not paths:
        raise InputError(_GIVE_SCANS)
    return [_absolute(path) for path in paths]


def _absolute(path: PathLike) -> Path:
    """Frames are read later, when the working directory may be another."""
    return Path(os.path.expanduser(path)).absolute()
