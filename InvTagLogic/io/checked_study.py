"""Check the scans of one study, and hand them on as the solver takes them."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.lazy import LazySequence
from ..core.study import Series, Study, frame_digest
from .privacy import without_words
from .scans.checks import check_headers, check_voxels, frame_times_ms, masked
from .scans.grouping import Selection
from .scans.scan import Scan


def checked_study(selection: Selection) -> Study:
    scans = _named_apart(selection.scans)
    warnings = [*selection.warnings, *(warning for scan in scans for warning in scan.warnings), *check_headers(scans)]
    digests, voxel_warnings = check_voxels(scans)
    private = {word for scan in scans for word in scan.patient_words}
    return Study(
        tuple(_series(scan, own, private) for scan, own in zip(scans, digests, strict=True)),
        next(filter(None, map(frame_times_ms, scans)), None),
        tuple(without_words(private, warning) for warning in warnings + voxel_warnings),
        tuple(selection.left_out),
        tuple(selection.other_files),
    )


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
        without_words(private, scan.name),
        scan.grid,
        LazySequence(len(scan.frames), read),
        scan.files,
        scan.slice_thickness_mm,
        scan.tag_spacing_hint_mm,
        digests,
        tuple(without_words(private, file.name) for file in scan.files),
    )


def _stamp(file: Path) -> tuple[int, int] | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
