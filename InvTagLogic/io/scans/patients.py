"""Tell the examinations in a folder apart, so that no result is made from two patients."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace
from itertools import combinations, product
from pathlib import Path

import numpy as np

from .candidate import Candidate
from .dicom_header import Slice
from .planes import Group, lie_together, linked
from .repeats import is_repeat, is_same_anatomy, is_same_picture

_PLANNED_WITHIN = np.radians(1)
"""Views that were planned on each other are parallel or at right angles; those of two patients only by chance."""


def by_examination(parts: list[Candidate], unwanted: Container[Candidate] = ()) -> list[Group]:
    """Converted files tell less than DICOM. They join an examination if they contradict all but that one."""
    by_header: dict[tuple[str, ...], Group] = {}
    for one in sorted(parts, key=lambda one: (not one.is_dicom, -sum(map(bool, one.examination)))):
        fitting = [key for key in by_header if not one.is_dicom and _agrees(one.examination.key, key)]
        by_header.setdefault(fitting[0] if len(fitting) == 1 else one.examination.key, []).append(one)
    order = {one: n for n, one in enumerate(parts)}
    groups = [sorted(own, key=order.__getitem__) for group in by_header.values() for own in _by_body(group, unwanted)]
    return sorted(groups, key=lambda own: order[own[0]])


def with_study_uids_mended(slices: list[Slice]) -> tuple[list[Slice], list[str]]:
    """Some anonymisers give each image a study of its own. Those of one patient and day are one examination."""
    by_visit: dict[tuple[str, ...], list[Slice]] = {}
    for one in slices:
        by_visit.setdefault((*one.series.examination.patient, one.series.examination.study_date), []).append(one)
    mended, warnings = [], []
    for (patient_id, *_), own in by_visit.items():
        studies = {one.series.examination for one in own}
        # Two patients under one pseudonym would repeat the numbers of their series and images.
        numbers = {(one.series.number, one.other_orders[-1]) for one in own}
        if patient_id and len(studies) == len(numbers) == len(own) > 1:
            whose = own[0].series.examination
            own = [replace(one, series=replace(one.series, exam=whose.study_uid, examination=whose)) for one in own]
            warnings = ["Each image has a study UID of its own. Those of one patient and day are taken as one study."]
        mended += own
    return mended, warnings


def _agrees(key: tuple[str, ...], other: tuple[str, ...]) -> bool:
    return all(not ours or ours == theirs for ours, theirs in zip(key, other, strict=True))


def _by_body(parts: Group, unwanted: Container[Candidate]) -> list[Group]:
    """Where no header names the patient, two folders are of one only if their images say so."""
    cines: dict[Path, Group] = {}
    for one in parts:
        if one.frame_count > 1 and one not in unwanted and not any(one.examination):
            cines.setdefault(one.folder, []).append(one)
    if len(cines) < 2 or any(any(one.examination) for one in parts if one.frame_count > 1):
        return [parts]
    tagged = {folder: [one for one in own if one.pattern.tagged] for folder, own in cines.items()}
    if any(_are_twins(*pair) for pair in combinations(cines.values(), 2)):
        bodies = [[folder] for folder in cines]
    else:
        witnesses = [folder for folder in tagged if tagged[folder]]
        bodies = linked(witnesses, lambda a, b: any(_of_one_body(*pair) for pair in product(tagged[a], tagged[b])))
    if len(bodies) < 2:
        return [parts]
    groups = [[one for one in parts if one.folder in folders] for folders in bodies]
    rest = [one for one in parts if not any(one.folder in folders for folders in bodies)]
    return [*groups, rest] if rest else groups


def _are_twins(a: Group, b: Group) -> bool:
    """Whether two folders hold the same files, or the same view with the same tags."""
    if len(a) > 1 and [one.files[0].name for one in a] == [one.files[0].name for one in b]:
        return True
    return any(is_repeat(*pair) and lie_together(*pair) and not is_same_picture(*pair) for pair in product(a, b))


def _of_one_body(a: Candidate, b: Candidate) -> bool:
    if lie_together(a, b):
        return not (a.is_slice and b.is_slice) or is_same_anatomy(a, b)
    angle = np.arccos(min(abs(a.normal @ b.normal), 1))
    is_unplanned = all(np.abs(one.normal).max() > np.cos(_PLANNED_WITHIN) for one in (a, b))
    return bool(min(angle, np.pi / 2 - angle) < _PLANNED_WITHIN) and not is_unplanned
