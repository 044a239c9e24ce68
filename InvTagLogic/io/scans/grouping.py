"""The series of one study: as found in files, or as the user states them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

from ...core.errors import InputError
from ..volumes import volume_stem
from .dicom_series import find_acquisitions
from .discovery import Findings, survey
from .examinations import nothing_found, only_one, sort_findings
from .scan import Scan
from .slice_cine import as_slice_cine
from .volume_file import header_file
from .volume_series import joined, shared_length


@dataclass
class Selection:
    scans: list[Scan] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    """A sentence for each image or series that was not used."""
    other_files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def find_series(paths: list[Path]) -> Selection:
    return _select(survey(paths), paths)


def stated_series(series: Sequence[Sequence[Path]]) -> Selection:
    """The user has said what belongs together."""
    selection = Selection()
    surveys: dict[Path, Findings] = {}
    for paths in series:
        if not paths:
            raise InputError("A series has no files. Give its frames in order.")
        numbered = re.fullmatch(r"(.+)@(\d+(?:,\d+)*)", str(paths[0]))
        if numbered and len(paths) == 1 and not paths[0].exists():
            folder = Path(numbered[1])
            surveys[folder] = surveys.get(folder) or survey([folder])
            selection.scans += _numbered_series(surveys[folder], folder, {int(n) for n in numbered[2].split(",")})
        else:
            stated = _stated([header_file(path) for path in paths])
            selection.scans += stated.scans
            selection.left_out += stated.left_out
            selection.warnings += stated.warnings
    for a, b in combinations(selection.scans, 2):
        if a.examination.is_other_patient(b.examination):
            raise InputError(f"{a.label} and {b.label} are of different patients. Give the series of one.")
    if len({scan.exam for scan in selection.scans if scan.exam}) > 1:
        selection.warnings.append("The series come from different examinations.")
    return selection


def _numbered_series(found: Findings, folder: Path, numbers: set[int]) -> list[Scan]:
    present = {s.series.number for s in found.slices if s.series.number is not None}
    if missing := numbers - present:
        listed = ", ".join(map(str, sorted(present))) or "none"
        raise InputError(f"{folder} holds no DICOM series {min(missing)}. Choose among its series numbers: {listed}.")
    return [one.scan() for one in find_acquisitions(s for s in found.slices if s.series.number in numbers)]


def _stated(paths: list[Path]) -> Selection:
    found = survey(paths)
    if found.slices or any(path.is_dir() for path in paths):
        return _select(found, paths)
    for path in paths:
        if path in found.passed_over:
            raise InputError(found.passed_over[path])
        if paths.count(path) > 1 or path not in found.rank:
            raise InputError(f"{path} is given twice in one series. Give each frame once.")
    if not found.volumes:
        raise nothing_found(found, paths)
    stems = [volume_stem(file) for file in found.volumes]
    name = re.sub(r"[-_ .]*\d*$", "", stems[0][: shared_length(stems)]) or stems[0]
    parts = list(found.volumes.values())
    return Selection([joined(name, parts) if len(parts) > 1 else as_slice_cine(parts[0])])


def _select(found: Findings, paths: list[Path]) -> Selection:
    one = only_one(sort_findings(found, paths))
    used = [series for group in one.choice.groups for series in group]
    left_out = [f"{series.label} {reason}." for series, reason in one.choice.left_out.items()]
    scans = [series.scan() for series in used or list(one.keys)[:1]]  # the checks or the solver say what it lacks
    return Selection(scans, left_out, list(found.passed_over), one.choice.warnings)
