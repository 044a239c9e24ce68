"""Check each plane of an examination by itself, and say of every series what became of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.exam import UNKNOWN_VIEW, Exam, FoundSeries, Plane
from ..core.study import Study
from .checked_study import checked_study
from .privacy import without_words
from .scans.candidate import Candidate
from .scans.checks import with_common_frames
from .scans.dicom_series import Acquisition
from .scans.examinations import Sorted, refuse_damage
from .scans.frame_times import MISSING
from .scans.grouping import Selection
from .scans.planes import Group, is_planar, spans_motion
from .scans.scan import Scan
from .scans.views import folder_name, made_unique, names_of, views_of
from .volumes import readable_suffix, volume_stem


def checked_exam(one: Sorted, other_files: tuple[Path, ...]) -> Exam:
    private = _private_words([*one.keys, *one.choice.left_out])
    redact = partial(without_words, private)
    left_out, warnings = _left_out(one), list(map(redact, _warnings(one)))
    # A lone plane is saved with no exam around it, so it keeps what is said of the whole.
    shared = Selection([], left_out, list(other_files), warnings) if len(one.choice.groups) == 1 else Selection()
    planes = _planes(one, shared, redact)
    failures = [redact(f"The plane {plane.name} cannot be used. {plane.error}") for plane in planes if plane.error]
    first = max(one.keys, key=lambda part: part.is_dicom)
    return Exam(
        tuple(_with_late_start_warning(plane, planes) for plane in planes),
        tuple(_found_series(one, planes)),
        tuple(left_out),
        (*warnings, *failures),
        other_files,
        first.examination.patient_id,
        first.examination.patient_name,
        first.examination.study_uid,
        first.examination.study_date,
        first.source.first.series.study_description if isinstance(first.source, Acquisition) else "",
        private,
    )


def _private_words(parts: list[Candidate]) -> frozenset[str]:
    """A subject's label in BIDS is no secret, so converted files count by their sidecars alone."""
    words = (
        one.source.patient_words if isinstance(one.source, Scan) else one.examination.private_words for one in parts
    )
    return frozenset().union(*words)


def _left_out(one: Sorted) -> list[str]:
    return [
        *(f"{series.label} {reason}." for series, reason in one.choice.left_out.items()),
        *(f"'{series.name}' ({files[0]}, ...) {series.reason}." for series, files in one.unusable.items()),
        *map(str, one.unreadable.values()),
    ]


def _warnings(one: Sorted) -> list[str]:
    used = [series for group in one.choice.groups for series in group]
    warnings = [
        *dict.fromkeys(one.choice.warnings),
        *(f"{file.name} was left out: it cannot be read." for file in one.unreadable),
        *(f"'{series.name}' was left out: it {series.reason}." for series in one.unusable if series.may_be_tagged),
    ]
    unnamed = [series for series in used if not any(series.examination)]
    is_scattered = len(one.choice.groups) > 1 and len({series.folder for series in unnamed}) > 1
    if unnamed and (len(unnamed) < len(used) or is_scattered):
        warnings.append(f"'{unnamed[-1].name}' names no patient, and is taken to be of the same one as the rest.")
    if used and all(series.pattern.tagged is False for series in used):
        warnings.append("No series seems to show tags.")
    return warnings


def _planes(one: Sorted, shared: Selection, redact: Callable[[str], str]) -> list[Plane]:
    groups = one.choice.groups
    # A damaged file that holds a whole cine may have been a plane.
    lost = {file: redact(volume_stem(file)) for file in one.unreadable if readable_suffix(file) and len(groups) > 1}
    names = made_unique(names_of(groups, redact) + [folder_name([stem]) for stem in lost.values()])
    planes = []
    for name, view, group in zip(names, views_of(groups), groups, strict=False):
        series_names = tuple(redact(series.name) for series in group)
        try:
            refuse_damage(one)
            planes.append(Plane(name, view, series_names, _study(group, shared)))
        except InputError as error:
            planes.append(Plane(name, view, series_names, None, str(error)))
    for name, (file, stem) in zip(names[len(groups) :], lost.items(), strict=True):
        planes.append(Plane(name, UNKNOWN_VIEW, (stem,), None, str(one.unreadable[file])))
    return planes


def _study(group: Group, shared: Selection) -> Study:
    scans, warnings = [series.scan() for series in group], list[str]()
    if len(group) > 1 and is_planar(group) and spans_motion(group):
        scans, warnings = with_common_frames(scans)
    return checked_study(replace(shared, scans=scans, warnings=shared.warnings + warnings))


def _with_late_start_warning(plane: Plane, planes: list[Plane]) -> Plane:
    study = plane.study
    if study is None or study.frame_times_ms is None or any(MISSING in warning for warning in study.warnings):
        return plane
    start_ms = min(other.study.frame_times_ms[0] for other in planes if other.study and other.study.frame_times_ms)
    late_ms = study.frame_times_ms[0] - start_ms
    if late_ms < 0.8 * np.median(np.diff(study.frame_times_ms)):
        return plane
    warning = f"'{plane.series_names[0]}' begins {late_ms:.0f} ms after other planes: its first frame may be {MISSING}."
    return replace(plane, study=replace(study, warnings=(*study.warnings, warning)))


def _found_series(one: Sorted, planes: list[Plane]) -> list[FoundSeries]:
    used_in: dict[Candidate, list[str]] = {}
    for plane, group in zip(planes, one.choice.groups, strict=False):
        for part in {part for series in group for part in series.parts}:
            used_in.setdefault(part, []).append(plane.name)
    reasons = {
        part: f"has a slice that {reason}" if part in used_in else reason
        for series, reason in one.choice.left_out.items()
        for part in series.parts
    }
    return [
        *(_opened(part, key, used_in.get(part, []), reasons.get(part, "")) for part, key in one.keys.items()),
        *(_unopened(s.name, s.description, s.number, files, s.reason) for s, files in one.unusable.items()),
        *(_unopened(file.name, "", None, [file], "cannot be read") for file in one.unreadable),
    ]


def _opened(part: Candidate, key: str, planes: list[str], reason: str) -> FoundSeries:
    number = part.numbers[0] if part.numbers else None
    facts = part.uid, part.files, part.shape, part.frame_count, part.pattern.word
    return FoundSeries(key, part.name, part.description, number, *facts, tuple(planes), reason, part.thumbnail)


def _unopened(name: str, description: str, number: int | None, files: list[Path], reason: str) -> FoundSeries:
    blank = partial(np.zeros, (1, 1), np.float32)
    return FoundSeries(name, name, description, number, "", tuple(files), (0, 0, 0), 0, "unclear", (), reason, blank)
