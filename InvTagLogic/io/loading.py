"""Find the series and frames of a study in files."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.lazy import LazySequence
from ..core.study import Series, Study, frame_digest
from .scans.checks import check_headers, check_voxels, frame_times_ms, masked
from .scans.grouping import find_series, stated_series
from .scans.scan import Scan

PathLike = str | os.PathLike[str]


def load_study(*paths: PathLike, series: Sequence[Sequence[PathLike] | PathLike] | None = None) -> Study:
    """Open tagged scans in DICOM, NIfTI, NRRD or MetaImage files, and check that they can be used.

    Give folders or files, in which series and frames are found. Or give `series`: for each, its frames in order, its
    4D file or its folder. Every frame is read once now, and again whenever it is asked for. Raises InputError.
    """
    if bool(paths) == bool(series):
        raise InputError("Give the scans either as a folder or files, or with --series once per series.")
    if series:
        listed = [[one] if isinstance(one, str | os.PathLike) else one for one in series]
        selection = stated_series([[_absolute(file) for file in files] for files in listed])
    else:
        selection = find_series([_absolute(path) for path in paths])
    scans = _named_apart(selection.scans)
    warnings = [*selection.warnings, *(warning for scan in scans for warning in scan.warnings), *check_headers(scans)]
    digests, voxel_warnings = check_voxels(scans)
    private = {word for scan in scans for word in scan.patient_words}
    return Study(
        tuple(_series(scan, own, private) for scan, own in zip(scans, digests, strict=True)),
        next(filter(None, map(frame_times_ms, scans)), None),
        tuple(_without(private, warning) for warning in warnings + voxel_warnings),
        tuple(selection.left_out),
        tuple(selection.other_files),
    )


def _absolute(path: PathLike) -> Path:
    """Frames are read later, when the working directory may be another."""
    return Path(os.path.expanduser(path)).absolute()


def _named_apart(scans: list[Scan]) -> list[Scan]:
    counts = Counter(scan.name for scan in scans)
    return [replace(s, name=f"{s.name} ({n})") if counts[s.name] > 1 else s for n, s in enumerate(scans, 1)]


def _series(scan: Scan, digests: tuple[str, ...], private: set[str]) -> Series:
    stamps = [_stamp(frame.file) for frame in scan.frames]

    def read(number: int) -> np.ndarray:
        frame = scan.frames[number]
        voxels, _ = masked(frame.read())
        if _stamp(frame.file) != stamps[number] and frame_digest(voxels) != digests[number]:
            raise InputError(f"{frame.file} has changed since it was opened. Start again once it is final.")
        return voxels

    return Series(
        _without(private, scan.name),
        scan.grid,
        LazySequence(len(scan.frames), read),
        scan.files,
        scan.slice_thickness_mm,
        scan.tag_spacing_hint_mm,
        digests,
        tuple(_without(private, file.name) for file in scan.files),
    )


def _stamp(file: Path) -> tuple[int, int] | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _without(words: Iterable[str], text: str) -> str:
    """Scanners put the patient's name in file names, and these go into a result that people share."""
    for word in sorted(words, key=len, reverse=True):
        text = re.sub(rf"(?i)(?<![^\W_]){re.escape(word)}(?![^\W_])", "***", text)
    return text
