"""Check each plane of an examination by itself, and say of every series what became of it."""

from __future__ import annotations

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
from .scans.views import folder_name, made_unique, names_of, views_of
from .volumes import readable_suffix, volume_stem


def checked_exam(one: Sorted, other_files: tuple[Path, ...]) -> Exam:
    choice, first = one.choice, next((part for part in one.keys if part.is_dicom), next(iter(one.keys)))
    private = frozenset(word for part in [*one.keys, *choice.left_out] for word in part.examination.private_words)
    redact = partial(without_words, private if first.is_dicom else _sidecar_words(one))
    left_out = [f"{series.label} {reason}." for series, reason in choice.left_out.items()]
    left_out += [str(error) for error in one.unreadable.values()]
    warnings = [*choice.warnings, *(f"{file.name} was left out: it cannot be read." for file in one.unreadable)]
    warnings += _unnamed_patient_warnings(choice.groups)
    # A damaged file that holds a whole cine may have been a plane.
    lost = [file for file in one.unreadable if readable_suffix(file) and len(choice.groups) > 1]
    names = made_unique(names_of(choice.groups, redact) + [folder_name([redact(volume_stem(file))]) for file in lost])
    is_alone = len(choice.groups) == 1
    shared = Selection([], left_out, list(other_files), list(map(redact, warnings))) if is_alone else Selection()
    planes = []
    for name, view, group in zip(names, views_of(choice.groups), choice.groups, strict=False):
        series_names = tuple(redact(series.name) for series in group)
        try:
            refuse_damage(one)
            planes.append(Plane(name, view, series_names, _study(group, shared)))
        except InputError as error:
            planes.append(Plane(name, view, series_names, None, str(error)))
    for name, file in zip(names[len(planes) :], lost, strict=True):
        planes.append(Plane(name, UNKNOWN_VIEW, (redact(volume_stem(file)),), None, str(one.unreadable[file])))
    planes = [_with_late_start_warning(plane, planes) for plane in planes]
    warnings += [f"The plane {plane.name} cannot be used. {plane.error}" for plane in planes if plane.error]
    if choice.groups and all(series.pattern.tagged is False for group in choice.groups for series in group):
        warnings.append("No series shows tags.")
    used_in: dict[Candidate, list[str]] = {}
    for name, group in zip(names, choice.groups, strict=False):
        for part in {part for series in group for part in series.parts}:
            used_in.setdefault(part, []).append(name)
    reasons = {
        part: f"has a slice that {reason}" if part in used_in else reason
        for series, reason in choice.left_out.items()
        for part in series.parts
    }
    series = [_found(part, key, used_in.get(part, []), reasons.get(part, "")) for part, key in one.keys.items()]
    whose = first.examination
    return Exam(
        tuple(planes),
        (*series, *map(_unreadable, one.unreadable)),
        tuple(left_out),
        tuple(map(redact, warnings)),
        other_files,
        whose.patient_id,
        whose.patient_name,
        whose.study_uid,
        whose.study_date,
        first.source.first.series.study_description if isinstance(first.source, Acquisition) else "",
        redact.args[0],
    )


def _sidecar_words(one: Sorted) -> frozenset[str]:
    """A subject's label in BIDS is no secret."""
    return frozenset(word for part in one.keys for word in getattr(part.source, "patient_words", ()))


def _study(group: Group, shared: Selection) -> Study:
    scans, warnings = [series.scan() for series in group], list[str]()
    if len(group) > 1 and is_planar(group) and spans_motion(group):
        scans, warnings = with_common_frames(scans)
    return checked_study(replace(shared, scans=scans, warnings=shared.warnings + warnings))


def _unnamed_patient_warnings(groups: list[Group]) -> list[str]:
    used = [series for group in groups for series in group]
    unnamed = [series for series in used if not any(series.examination)]
    folders = {series.files[0].parent for series in unnamed}
    if unnamed and (len(unnamed) < len(used) or (len(groups) > 1 and len(folders) > 1)):
        return [f"'{unnamed[-1].name}' names no patient, and is taken to be of the same one as the other series."]
    return []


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


def _found(part: Candidate, key: str, planes: list[str], reason: str) -> FoundSeries:
    number = part.numbers[0] if part.numbers else None
    facts = part.uid, part.files, part.shape, part.frame_count, part.pattern.word
    return FoundSeries(key, part.name, part.description, number, *facts, tuple(planes), reason, part.thumbnail)


def _unreadable(file: Path) -> FoundSeries:
    blank = partial(np.zeros, (1, 1), np.float32)
    return FoundSeries(
        file.name, file.name, "", None, "", (file,), (0, 0, 0), 0, "unclear", (), "cannot be read", blank
    )
