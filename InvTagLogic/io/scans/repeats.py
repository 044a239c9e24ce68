"""Of series that show the same tags in the same place, one is used: the others are copies or earlier takes."""

from __future__ import annotations

import re

import numpy as np
from scipy import ndimage

from ...core.errors import InputError
from ...core.geometry import Volume
from .candidate import Candidate
from .checks import COPY_CORRELATION, correlation
from .planes import Group, are_parallel, height_mm, linked

_LEAST_FRAME_SHARE = 0.75
"""A take with fewer frames than this, of the longest, was broken off."""
_SAME_TAGS_CORRELATION, _SAME_BREATH_MM = 0.8, 2.0
_TAG_FILTER_MM = 6.0
_SAME_ANATOMY_CORRELATION, _SAME_ANATOMY_DIFFERENCE = 0.85, 0.15
"""Real slices of two people correlate by under 0.8, and one slice in two breath-holds by over 0.9."""


def repeats_in(group: Group) -> list[tuple[Candidate, Candidate]]:
    """Each series that another replaces, with that other."""
    replaced = []
    for takes in linked(group, is_repeat):
        most = max(one.frame_count for one in takes)
        best = max(reversed(takes) if not takes[0].is_dicom else takes, key=lambda one: _merit(one, most))
        replaced += [(one, best) for one in takes if one is not best and not one.is_forced]
    return replaced


def is_copy(a: Candidate, b: Candidate) -> bool:
    """Whether both come from one acquisition, however each was filtered, corrected or converted."""
    if a.is_dicom == b.is_dicom and a.provenance.acquired and b.provenance.acquired:
        return a.provenance.acquired == b.provenance.acquired
    return is_same_picture(a, b)


def is_same_picture(a: Candidate, b: Candidate) -> bool:
    return _likeness(a, b) > COPY_CORRELATION


def is_same_anatomy(a: Candidate, b: Candidate) -> bool:
    """Whether two slices look alike once the tags, and the shift between breath-holds, are blurred away."""

    def blurred(one: Candidate, positions_mm: np.ndarray) -> np.ndarray:
        voxels = np.abs(np.nan_to_num(one.frame(0), posinf=0, neginf=0))
        smooth = ndimage.gaussian_filter(voxels[:, :, 0], _TAG_FILTER_MM / one.grid.spacing_mm[:2], output=float)
        return ndimage.map_coordinates(smooth, one.grid.indices(positions_mm).T[:2], order=1, mode="nearest")

    positions_mm = a.grid.all_positions().reshape(-1, 3)
    in_both = (np.abs(b.grid.indices(positions_mm) - (np.array(b.shape) - 1) / 2) < np.array(b.shape) / 2)[:, :2].all(1)
    try:
        values = np.array([blurred(one, positions_mm[in_both]) for one in (a, b)])
    except InputError:  # the checks then name the damage
        return True
    if not (values.size and np.ptp(values, axis=1).all()):
        return True
    values /= values.mean(axis=1, keepdims=True)
    is_close = np.std(values[0] - values[1]) < _SAME_ANATOMY_DIFFERENCE  # a plain phantom has nothing to correlate
    return bool(is_close or np.corrcoef(values)[0, 1] > _SAME_ANATOMY_CORRELATION)


def _merit(one: Candidate, most_frames: int) -> tuple:
    """The last take that is whole: a slice is scanned again because the one before was bad."""
    is_long = one.frame_count >= _LEAST_FRAME_SHARE * most_frames
    return one.is_forced, one.is_sound, one.is_whole, is_long, one.is_dicom, *one.provenance


def is_repeat(a: Candidate, b: Candidate) -> bool:
    if not (a.pattern.tagged and b.pattern.tagged and a.pattern.is_like(b.pattern)):
        return False
    if a.pattern.is_complement(b.pattern) and _shift_mm(a, b) < _SAME_BREATH_MM:
        return False
    if (a.is_slice and b.is_slice) or is_same_picture(a, b):
        return True
    # Stacks with the same tags add to each other if they differ in orientation or voxel size, or lie interleaved.
    if not (are_parallel(a, b) and np.allclose(a.grid.spacing_mm, b.grid.spacing_mm, rtol=0.1)):
        return False
    are_namesakes = len({re.sub(r"[\d\W_]|(?<![A-Z])ND$", "", one.description) for one in (a, b)}) == 1
    is_same_place = height_mm(a, b) < a.grid.spacing_mm[2] / 4
    return is_same_place and (are_namesakes or _likeness(a, b) > _SAME_TAGS_CORRELATION)


def _likeness(a: Candidate, b: Candidate) -> float:
    try:
        return correlation(Volume(a.frame(0), a.grid), Volume(b.frame(0), b.grid))
    except InputError:
        return 0.0


def _shift_mm(a: Candidate, b: Candidate) -> float:
    """Tags are also turned into their opposite by a breath-hold that is half a period off."""
    try:
        centres = [ndimage.center_of_mass(np.abs(np.nan_to_num(one.frame(0)), dtype=float)) for one in (a, b)]
    except InputError:
        return 0.0
    return float(np.linalg.norm(a.grid.positions(np.array(centres[0])) - b.grid.positions(np.array(centres[1]))))
