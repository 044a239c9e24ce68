"""Make series of the files that are not DICOM."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from .discovery import Findings
from .file_names import STATE_THE_SERIES, NamedSeries, group_by_name, natural_key
from .frame_times import lost_image_warnings
from .scan import Examination, Scan, check_size
from .slice_cine import as_slice_cines

_SAME_GRID_MM = 0.05
_BIDS_SUBJECT = re.compile(r"(?<![^\W_])sub-[^\W_]+")
_BIDS_SESSION = re.compile(r"(?<![^\W_])ses-[^\W_]+")


def volume_series(found: Findings) -> list[Scan]:
    scans = _named_series(found)
    if all(len(scan.frames) == 1 or scan.grid.shape[2] == 1 for scan in scans):
        scans = as_slice_cines(scans)
    return scans


def _named_series(found: Findings) -> list[Scan]:
    if not found.volumes:
        return []
    folders = [Path(os.path.abspath(file.parent)).parts for file in found.volumes]
    shared = shared_length(folders)
    names = {
        file: "/".join([*parts[shared:], found.volumes[file].name])
        for file, parts in zip(found.volumes, folders, strict=True)
    }
    places = {file: tuple(np.round(scan.grid.corners_mm, 1).flat) for file, scan in found.volumes.items()}
    singles: dict[tuple[str, ...], dict[Path, str]] = {}
    named = []
    for file, scan in found.volumes.items():
        if len(scan.frames) == 1:
            singles.setdefault(_whose(scan, names[file]).key, {})[file] = names[file]
        else:
            named.append(NamedSeries(names[file], (file,)))
    for one in (one for own in singles.values() for one in group_by_name(own, places.__getitem__)):
        first, *others = (found.volumes[file].grid for file in one.files)
        # Numbered files that all lie in different places are slices or series, not frames.
        is_scattered = len({places[file] for file in one.files}) == len(one.files)
        if others and is_scattered and not any(first.matches(other, _SAME_GRID_MM) for other in others):
            named += [NamedSeries(names[file], (file,)) for file in one.files]
        else:
            named.append(one)
    short_names = Counter(one.name.rpartition("/")[2] for one in named)
    scans = []
    for one in sorted(named, key=lambda one: natural_key(one.name)):
        short = one.name.rpartition("/")[2]  # folders are often named after the patient
        scan = joined((short if short_names[short] == 1 else one.name) or "frames", _in_time_order(one, found))
        lost = lost_image_warnings(scan.name, [frame.time_ms for frame in scan.frames], None, one.frame_numbers or ())
        whose = _whose(scan, names[one.files[0]])
        scans.append(replace(scan, frame_numbers=one.frame_numbers, warnings=scan.warnings + lost, examination=whose))
    return scans


def _whose(scan: Scan, name: str) -> Examination:
    subject, session = _BIDS_SUBJECT.search(name), _BIDS_SESSION.search(name)
    if any(scan.examination) or not subject:
        return scan.examination
    return Examination(subject[0], session=session[0] if session else "")


def shared_length(sequences: Sequence[Sequence[str]]) -> int:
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


def joined(name: str, parts: list[Scan]) -> Scan:
    first = parts[0]
    for part in parts[1:]:
        if part.examination.is_other_patient(first.examination):
            raise InputError(f"{part.files[0]} and {first.files[0]} are of different patients. Give the files of one.")
        if not part.grid.matches(first.grid, _SAME_GRID_MM):
            raise InputError(
                f"{part.files[0]} differs from {first.files[0]} in size, voxel size or position, so they cannot be "
                f"frames of one series. {STATE_THE_SERIES}"
            )
    frames = tuple(frame for part in parts for frame in part.frames)
    check_size(f"The series of {first.files[0]}", first.grid.shape, len(frames))
    return replace(first, name=name, frames=frames, files=tuple(part.files[0] for part in parts))
