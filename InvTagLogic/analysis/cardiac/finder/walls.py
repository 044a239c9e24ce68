"""Find the wall in each plane that has none, and the right ventricle's insertion in short axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from skimage.draw import polygon2mask

from ....core.errors import InputError
from ....core.geometry import Volume
from ....core.result import Result
from ...strain import unmeasured_axis
from ..curves import unit
from ..planes import LONG_AXIS, SHORT_AXIS, HeartPlane, confidence_of
from ..segments import apex_direction
from ..wall import Wall
from ..wall_file import centre_of, insertion_dot, wall_of
from .borders import find_borders
from .cut import Cut
from .landmarks import find_septum, from_base_to_base, looks_like_long_axis
from .midline import find_midline
from .systole import Systole

SLICE_GAP_MM = 8.0
"""Between the slices that are searched in a stack or a volume."""
SMALLEST_VIEW_MM = 30.0
MOST_OFF_AXIS_MM = 12.0
NO_CONFIDENCE = (
    "{} was made by a version that does not record where tags last, so its wall cannot be found. Reconstruct it again."
)


@dataclass(frozen=True, eq=False)
class Outline:
    cut: Cut
    borders: np.ndarray
    is_ring: bool
    septum: tuple[np.ndarray, float] | None

    @property
    def centre(self) -> np.ndarray:
        return self.borders.mean((0, 1))

    def pixels(self) -> np.ndarray:
        inner, outer = self.borders / self.cut.pixel_mm
        if self.is_ring:
            return polygon2mask(self.cut.shape, outer) & ~polygon2mask(self.cut.shape, inner)
        return polygon2mask(self.cut.shape, np.vstack([inner, outer[::-1]]))


def find_walls(planes: Sequence[HeartPlane]) -> None:
    """A wall is measured from its mask, so that the numbers are the same once that is read from a file."""
    septa = []
    for plane in (plane for plane in planes if plane.source is None):
        if confidence_of(plane.result) is None:
            plane.notes.append(NO_CONFIDENCE.format(plane.name))
            continue
        outlines, grid = _outlines(plane.result, plane.expected_view), plane.result.anatomy.grid
        if not outlines:
            continue
        labels = np.zeros(grid.shape, np.uint8)
        for outline in outlines:
            np.moveaxis(labels, outline.cut.axis, 0)[outline.cut.index] = outline.pixels()
        try:
            plane.wall = wall_of(Volume(labels, grid))
        except InputError:  # it runs out of the view
            continue
        plane.mask, plane.source = Volume(labels, grid), "found"
        septa += [outline.septum for outline in outlines if outline.septum]
    if septa:
        _mark_insertions(planes, septa)


def outline_in(cut: Cut, view: str | None) -> Outline | None:
    if len(cut.result.cine) < 2 or (cut.pixel_mm * cut.shape).min() < SMALLEST_VIEW_MM:
        return None
    systole = Systole.of(cut)
    line = find_midline(systole)
    if line is None:
        return None
    if view == LONG_AXIS or (view != SHORT_AXIS and looks_like_long_axis(line)):
        return Outline(cut, find_borders(cut, systole, from_base_to_base(cut, systole, line), False), False, None)
    borders = find_borders(cut, systole, line.points, True)
    return Outline(cut, borders, True, find_septum(cut, systole, borders))


def _outlines(result: Result, view: str | None) -> list[Outline]:
    """The one of a slice, or the rings of a stack or of a volume, which must lie one above the other."""
    grid, flat = result.anatomy.grid, unmeasured_axis(result)
    if 1 in grid.shape:
        outline = outline_in(Cut(result, grid.shape.index(1), 0), view)
        return [outline] if outline else []
    if flat is None:  # each slice would read a volume's frames anew
        names = ("from_reference", "confidence")
        result = replace(result, **{name: list(getattr(result, name)) for name in names})  # type: ignore[arg-type]
    stacks = []
    for axis in range(3) if flat is None else [flat]:
        step = max(1, round(SLICE_GAP_MM / grid.spacing_mm[axis]))
        found = [outline_in(Cut(result, axis, index), None) for index in range(step // 2, grid.shape[axis], step)]
        rings = [outline for outline in found if outline and outline.is_ring]
        middle = np.median([ring.centre for ring in rings], 0) if rings else 0
        stacks.append([ring for ring in rings if np.linalg.norm(ring.centre - middle) < MOST_OFF_AXIS_MM])
    best = max(stacks, key=len)
    return best if len(best) >= (3 if flat is None else 1) else []


def _mark_insertions(planes: Sequence[HeartPlane], septa: Sequence[tuple[np.ndarray, float]]) -> None:
    """At one angle in all planes, since the right ventricle is small and hard to see near the apex."""
    apex = apex_direction([plane.wall for plane in planes if plane.wall])
    septal = unit(np.mean([towards for towards, _ in septa], 0))
    half_rad = np.radians(np.mean([half_deg for _, half_deg in septa]))
    anterior = np.cos(half_rad) * septal - np.sin(half_rad) * np.cross(apex, septal)
    for plane in planes:
        if plane.mask and isinstance(plane.wall, Wall):
            ring = plane.wall.rings[len(plane.wall.rings) // 2]
            on_wall_mm = ring.epicardium_mm[(unit(ring.epicardium_mm - ring.centre_mm) @ anterior).argmax()]
            dot = insertion_dot(plane.mask, on_wall_mm)
            plane.mask.voxels[dot] = 2
            if plane.insertion_mm is None:
                plane.insertion_mm = centre_of(Volume(dot, plane.mask.grid))
