"""Decide which of the files that were found make the series of the study."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, takewhile
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ..volumes import volume_stem
from .dicom_series import Acquisition, find_acquisitions
from .discovery import Findings, survey
from .file_names import STATE_THE_SERIES, NamedSeries, group_by_name, named_like_a_frame, natural_key
from .scan import Scan, check_size
from .slice_cine import as_slice_cine

_SAME_GRID_MM = 0.05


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
            stated = _stated(list(paths))
            selection.scans += stated.scans
            selection.left_out += stated.left_out
            selection.warnings += stated.warnings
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
        raise _nothing_found(found, paths)
    stems = [volume_stem(file) for file in found.volumes]
    name = re.sub(r"[-_ .]*\d*$", "", stems[0][: _shared_length(stems)]) or stems[0]
    parts = list(found.volumes.values())
    return Selection([_joined(name, parts) if len(parts) > 1 else as_slice_cine(parts[0])])


def _select(found: Findings, paths: list[Path]) -> Selection:
    volumes = _volume_series(found)
    candidates: list[Scan | Acquisition] = [*volumes, *find_acquisitions(found.slices)]
    if not candidates:
        raise _nothing_found(found, paths)
    selection = Selection(other_files=list(found.passed_over))
    if all(_frame_count(one) == 1 for one in candidates):
        candidates[: len(volumes)] = map(as_slice_cine, volumes)
    moving = [one for one in candidates if _frame_count(one) > 1]
    if not moving:
        return replace(selection, scans=[_scan(candidates[0])])  # to be refused for its one frame
    any_tagged = any(one.says_tagged for one in moving)
    for one in candidates:
        if one not in moving and not _is_cut_short(one, moving):
            selection.left_out.append(f"{one.label} has one frame only.")
            if isinstance(one, Scan) and one.says_tagged is None:
                selection.warnings.append(f"{one.files[0].name} was left out: it belongs to no series of frames.")
        elif any_tagged and one.says_tagged is False:
            selection.left_out.append(f"{one.label} is not marked as tagged, as the others are.")
            selection.warnings.append(f"'{one.name}' was left out: its header does not speak of tags, as others do.")
        else:
            selection.scans.append(_scan(one))
    selection.scans.sort(key=lambda scan: found.rank[scan.files[0]])
    _refuse_several_studies(selection.scans)
    return selection


def _frame_count(candidate: Scan | Acquisition) -> int:
    return len(candidate.frames) if isinstance(candidate, Scan) else candidate.frame_count


def _scan(candidate: Scan | Acquisition) -> Scan:
    return candidate if isinstance(candidate, Scan) else candidate.scan()


def _is_cut_short(single: Scan | Acquisition, moving: list[Scan | Acquisition]) -> bool:
    """Whether a lone frame is what is left of a series. To pass that over would silently lose a tag direction."""
    if isinstance(single, Acquisition):
        stacks = {(one.first.size, len(one.places)) for one in moving if isinstance(one, Acquisition)}
        return single.says_tagged and (single.first.size, len(single.places)) in stacks
    frames = [volume_stem(file) for one in moving if isinstance(one, Scan) and one.frame_numbers for file in one.files]
    return bool(single.says_tagged) or any(named_like_a_frame(volume_stem(single.files[0]), name) for name in frames)


def _volume_series(found: Findings) -> list[Scan]:
    if not found.volumes:
        return []
    folders = [Path(os.path.abspath(file.parent)).parts for file in found.volumes]
    shared = _shared_length(folders)
    names = {
        file: "/".join([*parts[shared:], found.volumes[file].name])
        for file, parts in zip(found.volumes, folders, strict=True)
    }
    singles = {file: names[file] for file, scan in found.volumes.items() if len(scan.frames) == 1}
    named = [NamedSeries(names[file], (file,)) for file in names if file not in singles]
    named += group_by_name(singles, lambda file: tuple(np.round(found.volumes[file].grid.corners_mm, 1).flat))
    short_names = Counter(one.name.rpartition("/")[2] for one in named)
    scans = []
    for one in sorted(named, key=lambda one: natural_key(one.name)):
        short = one.name.rpartition("/")[2]  # folders are often named after the patient
        scan = _joined((short if short_names[short] == 1 else one.name) or "frames", _in_time_order(one, found))
        scans.append(replace(scan, frame_numbers=one.frame_numbers))
    return scans


def _shared_length(sequences: Sequence[Sequence[str]]) -> int:
    """How many items at the start are the same in all."""
    return sum(1 for _ in takewhile(lambda items: len(set(items)) == 1, zip(*sequences, strict=False)))


def _in_time_order(series: NamedSeries, found: Findings) -> list[Scan]:
    parts = [found.volumes[file] for file in series.files]
    times = [part.frames[0].time_ms for part in parts]
    if len(times) > 1 and times[0] is None and None not in times[1:]:  # dcm2niix leaves out a time of zero
        times[0] = 0.0
        parts[0] = replace(parts[0], frames=(replace(parts[0].frames[0], time_ms=0.0),))
    if None in times or len(set(times)) < len(times):
        return parts
    return sorted(parts, key=lambda part: part.frames[0].time_ms or 0.0)


def _joined(name: str, parts: list[Scan]) -> Scan:
    first = parts[0]
    for part in parts[1:]:
        if not part.grid.matches(first.grid, _SAME_GRID_MM):
            raise InputError(
                f"{part.files[0]} differs from {first.files[0]} in size, voxel size or position, so they cannot be "
                f"frames of one series. {STATE_THE_SERIES}"
            )
    frames = tuple(frame for part in parts for frame in part.frames)
    check_size(f"The series of {first.files[0]}", first.grid.shape, len(frames))
    return replace(first, name=name, frames=frames, files=tuple(part.files[0] for part in parts))


def _refuse_several_studies(scans: list[Scan]) -> None:
    by_folder: dict[Path, list[Scan]] = {}
    for scan in scans:
        by_folder.setdefault(scan.files[0].parent, []).append(scan)
    pairs = [(a, b) for a, b in combinations(scans, 2) if a.exam and b.exam and a.exam != b.exam]
    pairs += [
        (a[0], b[0])
        for a, b in combinations(by_folder.values(), 2)
        if len(a) > 1 and [scan.files[0].name for scan in a] == [scan.files[0].name for scan in b]
    ]
    if pairs:
        raise InputError(
            f"{pairs[0][0].label} and {pairs[0][1].label} seem to be of different examinations. Give the folder of "
            "one, or use `invtag batch` for many. If they do belong together, give each series with --series."
        )


def _nothing_found(found: Findings, paths: list[Path]) -> InputError:
    reasons = sorted(found.passed_over.values(), key=lambda reason: "is not DICOM" in reason)
    remedy = reasons[0] if reasons else "Give a folder of DICOM, NIfTI, NRRD or MetaImage files."
    return InputError(f"No scans were found in {paths[0]}{' and the rest' if len(paths) > 1 else ''}. {remedy}")
