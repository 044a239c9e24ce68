"""Refuse what cannot be reconstructed, before the long work. Each check returns its warnings."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np

from ...core.errors import InputError
from ...core.geometry import Grid, Volume
from ...core.study import frame_digest
from ..limits import MAX_SERIES
from .scan import Frame, Scan

_MIN_VOXELS_ACROSS = 8
_LEAST_OVERLAP, _LOW_OVERLAP = 0.01, 0.25
COPY_CORRELATION = 0.9999


def check_headers(scans: list[Scan]) -> list[str]:
    if len(scans) > MAX_SERIES:
        raise InputError(f"{scans[0].label} is one of {len(scans)} series, and the limit is {MAX_SERIES}. Give fewer.")
    longest = max(scans, key=lambda scan: len(scan.frames))
    if len(longest.frames) == 1:
        raise InputError(
            f"{longest.label} has one frame only, and motion needs two or more. Give all the frames: as files whose "
            "names differ in a number, as --series FILE..., or along the fourth axis of one file (x, y, 1, time for "
            "a single slice)."
        )
    for scan in scans:
        if len(scan.frames) != len(longest.frames):
            raise InputError(
                f"The series have unequal frame counts: {scan.label} has {len(scan.frames)}, and {longest.label} has "
                f"{len(longest.frames)}. Add the missing frames, or choose the series to use with --series."
            )
        if sorted(scan.grid.shape)[1] < _MIN_VOXELS_ACROSS:
            size = " x ".join(map(str, scan.grid.shape))
            raise InputError(f"{scan.label} is too small to show tags: {size} voxels. Export the whole image.")
    return _check_numbering(scans) + _check_times(scans) + _check_overlap(scans)


def check_voxels(scans: list[Scan]) -> tuple[list[tuple[str, ...]], list[str]]:
    """Reads every frame once. Gives each frame's digest, too."""
    warnings, digests = [], []
    seen: dict[str, tuple[Scan, Frame]] = {}
    for scan in scans:
        missing, repeats, own = [], [], []
        for frame in scan.frames:
            voxels, count = masked(frame.read())
            if count == voxels.size or np.nanmin(voxels) == np.nanmax(voxels):
                cause = "it holds no numbers" if count == voxels.size else "all its voxels are equal"
                raise InputError(f"{frame.label()} is blank: {cause}. Export it again, or leave that frame out.")
            own.append(frame_digest(voxels))
            other_scan, other = seen.setdefault(own[-1], (scan, frame))
            if other_scan is not scan:
                raise _given_twice(other.label(), frame.label())
            if other is not frame:
                repeats.append(f"In '{scan.name}', {frame.label(False)} is a copy of {other.label(False)}.")
            if count:
                missing.append((count, frame))
        if missing:
            warnings.append(
                f"{sum(count for count, _ in missing):,} voxels of '{scan.name}' are NaN or infinite, first in "
                f"{missing[0][1].label(False)}. They are masked."
            )
        if _is_signed(voxels):
            warnings.append(
                f"Much of '{scan.name}' is far below zero. InvTag takes magnitude images, in which air is about "
                "zero: undo any normalisation."
            )
        warnings += repeats[:1]
        digests.append(tuple(own))
    for a, b in combinations(scans, 2):
        if _same_lattice(a.grid, b.grid) and _same_picture(a, b, 0) and _same_picture(a, b, -1):
            raise _given_twice(a.label, b.label)
    return digests, warnings


def masked(voxels: np.ndarray) -> tuple[np.ndarray, int]:
    """With NaN for whatever is not a number, and how many those are."""
    finite = np.isfinite(voxels)
    count = voxels.size - int(np.count_nonzero(finite))
    if count:
        voxels[~finite] = np.nan
    return voxels, count


def _is_signed(voxels: np.ndarray) -> bool:
    """Noise alone does not take so many voxels so far down. A signed CSPAMM difference does, but is balanced."""
    brightest = np.nanmax(voxels)
    if np.mean(voxels < -0.08 * brightest) <= 0.15:
        return False
    mean, median = abs(np.nanmean(voxels)), abs(np.nanmedian(voxels))
    return not (mean < 0.3 * np.nanmean(np.abs(voxels)) and median < 0.02 * brightest)


def _given_twice(first: str, second: str) -> InputError:
    return InputError(
        f"The same series is given twice: {first} and {second} hold the same image. Remove the copy, or choose the "
        "series to use with --series."
    )


def _check_numbering(scans: list[Scan]) -> list[str]:
    """Equal counts can hide that each series lacks another frame."""
    steps = [(scan, np.diff(scan.frame_numbers)) for scan in scans if scan.frame_numbers]
    for scan, own in steps:
        if own.min() == 1 and own.max() > 1:
            gap = scan.files[int(own.argmax())]
            if any(not np.array_equal(own, others) for _, others in steps):
                raise InputError(
                    f"The numbering of '{scan.name}' skips a frame after {gap}, unlike another series. Add the "
                    "missing file, or pair the frames with --series FILE..."
                )
            return [f"The numbering of the frames has a gap after {gap.name}."]
    return []


def frame_times_ms(scan: Scan) -> tuple[float, ...] | None:
    times = tuple(frame.time_ms for frame in scan.frames if frame.time_ms is not None)
    return times if len(times) == len(scan.frames) and all(np.diff(times) > 0) else None


def with_common_frames(scans: list[Scan]) -> tuple[list[Scan], list[str]]:
    """Breath-holds at different heart rates hold different numbers of frames. Their times say which go together."""
    shortest = min(scans, key=lambda scan: len(scan.frames))
    wanted, matched = frame_times_ms(shortest), []
    if len({len(scan.frames) for scan in scans}) == 1 or wanted is None or len(wanted) < 2:
        return scans, []
    for scan in scans:
        apart_ms = np.abs(np.subtract.outer(wanted, frame_times_ms(scan) or [np.inf]))
        nearest = apart_ms.argmin(axis=1)
        if nearest[0] or not np.diff(nearest).all() or apart_ms.min(axis=1).max() > np.median(np.diff(wanted)) / 2:
            return scans, []
        frames = tuple(scan.frames[n] for n in nearest)
        files = tuple(frame.file for frame in frames) if len(scan.files) == len(scan.frames) else scan.files
        matched.append(replace(scan, frames=frames, files=files, frame_numbers=None))
    return matched, [
        f"'{shortest.name}' has only {len(wanted)} frames. Of the other series, those nearest in time are used."
    ]


def _check_times(scans: list[Scan]) -> list[str]:
    timed = [(scan, np.array(times)) for scan in scans if (times := frame_times_ms(scan))]
    return [
        f"The frames of '{scan.name}' are up to {apart_ms:.0f} ms from those of '{timed[0][0].name}', yet they are "
        "taken to show the same moments."
        for scan, times in timed[1:]
        if (apart_ms := np.abs(times - timed[0][1]).max()) > np.median(np.diff(timed[0][1])) / 2
    ]


def _check_overlap(scans: list[Scan]) -> list[str]:
    warnings = []
    first = scans[0]
    for scan in scans[1:]:
        share = max(_share_inside(scan.grid, first.grid), _share_inside(first.grid, scan.grid))
        if share < _LEAST_OVERLAP:
            raise InputError(
                f"{scan.label} and {first.label} do not overlap in the patient. Give series of the same place, with "
                "the positions that the scanner gave them."
            )
        if share < _LOW_OVERLAP:
            warnings.append(f"'{scan.name}' and '{first.name}' share only {share:.0%} of their field of view.")
    return warnings


def overlaps(a: Grid, b: Grid) -> bool:
    return _share_inside(a, b) >= _LEAST_OVERLAP or _share_inside(b, a) >= _LEAST_OVERLAP


@cache
def _spread() -> np.ndarray:
    return np.random.default_rng(0).uniform(size=(20_000, 3))


def _spread_indices(grid: Grid) -> np.ndarray:
    return _spread() * grid.shape - 0.5


def _share_inside(grid: Grid, other: Grid) -> float:
    at = other.indices(grid.positions(_spread_indices(grid)))
    return float(((at >= -0.5) & (at <= np.array(other.shape) - 0.5)).all(axis=1).mean())


def _same_lattice(a: Grid, b: Grid) -> bool:
    distances_mm = np.linalg.norm(a.corners_mm[:, None] - b.corners_mm, axis=-1)
    return sorted(a.shape) == sorted(b.shape) and bool(distances_mm.min(axis=1).max() < 0.1)


def _same_picture(a: Scan, b: Scan, frame: int) -> bool:
    """Finds a copy that was flipped, rescaled or converted."""
    return correlation(*(Volume(scan.frames[frame].read(), scan.grid) for scan in (a, b))) > COPY_CORRELATION


def correlation(a: Volume, b: Volume) -> float:
    """At the same places in the patient."""
    positions_mm = a.grid.positions(np.rint(_spread_indices(a.grid)))
    values = np.array([a.sample(positions_mm), b.sample(positions_mm)])
    values = values[:, np.isfinite(values).all(axis=0)]
    return float(np.corrcoef(values)[0, 1]) if values.size and np.ptp(values, axis=1).all() else 0.0
