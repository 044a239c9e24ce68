"""From the folder of an exam, or of one result, to its walls and its numbers."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.geometry import Volume
from ...io.exam_layout import COMPLETE, is_exam, read_exam
from ..strain import unmeasured_axis
from ..tissue import in_view
from .crossing import stray_planes
from .finder.walls import find_walls
from .numbers import Heart
from .planes import HeartPlane, folder_of, open_planes
from .sections import measure_sections
from .wall_file import WALL_FILE, read_wall, wall_of, write_wall


def measure_heart(folder: Path | str, find_again: bool = False) -> Heart:
    """A plane's wall.seg.nrrd is used if it has one, unless `find_again`. Nothing is written."""
    folder = folder_of(folder)
    notes = []
    if is_exam(folder):
        missing = [plane.name for plane in read_exam(folder).planes if plane.status != COMPLETE]
        notes = [f"{name} was not reconstructed, so the numbers are without it." for name in missing]
    return measure_planes(open_planes(folder), notes, find_again)


def measure_planes(planes: Sequence[HeartPlane], notes: Sequence[str] = (), find_again: bool = False) -> Heart:
    """Planes that have no wall get the one in their folder, or else the one that is found."""
    for plane in planes:
        if plane.source is None and plane.folder and not find_again and (plane.folder / WALL_FILE).exists():
            take_wall_from(plane.folder / WALL_FILE, plane)
    find_walls(planes)
    notes = [*notes, *(note for plane in planes for note in plane.notes)]
    walled = [plane for plane in planes if plane.wall]
    # Where no plane has a wall, one sentence says so for all.
    notes += [why for plane in planes if not plane.wall and (why := _why_left_out(plane, bool(walled)))]
    notes += [
        f"The wall of {plane.name} does not lie where those of the other planes do. Check it on the cine."
        for plane in stray_planes(planes)
    ]
    return Heart(planes, measure_sections(walled, notes) if walled else [], notes)


def take_wall_from(path: Path, plane: HeartPlane, segment: str | None = None) -> None:
    mask, insertion_mm = read_wall(path, segment, plane.result, plane.notes.append)
    plane.source = "file"
    if plane.insertion_mm is None:
        plane.insertion_mm = insertion_mm
    if mask is None:
        return
    try:
        plane.wall = wall_of(mask, plane.expected_view)
        _check_in_view(mask, plane)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    plane.notes += getattr(plane.wall, "notes", ())


def save_found_walls(heart: Heart) -> list[Path]:
    """Of those that were written. A folder that is read-only still gets its numbers."""
    written = []
    for plane in heart.planes:
        if plane.mask and plane.folder:
            try:
                write_wall(plane.mask, plane.folder / WALL_FILE)
                written.append(plane.folder / WALL_FILE)
            except OSError as error:
                heart.warnings.append(f"The wall of {plane.name} could not be saved in its folder ({error.strerror}).")
    return written


def global_numbers(folder: Path | str) -> dict[str, float | None]:
    """For a cohort's table. A volume is searched only by `invtag cardiac`: most are heads, and it takes long."""
    planes = open_planes(folder_of(folder))
    return measure_planes([plane for plane in planes if is_worth_measuring(plane)]).global_numbers


def is_worth_measuring(plane: HeartPlane) -> bool:
    return unmeasured_axis(plane.result) is not None or bool(plane.folder and (plane.folder / WALL_FILE).exists())


def _why_left_out(plane: HeartPlane, others_have_walls: bool) -> str | None:
    if plane.source:
        return f"The wall of {plane.name} is empty, so that plane is left out."
    if not plane.result.confidence and unmeasured_axis(plane.result) is None:
        return "This volume has no confidence maps, which finding the wall needs. A wall can be given with --wall."
    if not plane.result.confidence:
        return f"{plane.name} has no confidence maps, which finding the wall needs. Draw it, or reconstruct again."
    return f"No left ventricle was found in {plane.name}, so that plane is left out." if others_have_walls else None


def _check_in_view(mask: Volume, plane: HeartPlane) -> None:
    if in_view(plane.result.anatomy.grid, mask.grid.positions(np.argwhere(mask.voxels))).mean() < 0.9:
        raise InputError("The wall lies partly outside the result. Draw it on this result's first frame.")
