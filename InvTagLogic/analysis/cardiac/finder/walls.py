"""Find the wall in each plane that has none, and the right ventricle's insertion in short axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from skimage.draw import polygon2mask

from ....core.errors import InputError
from ....core.exam import LONG_AXIS, SHORT_AXIS
from ....core.geometry import Volume
from ....core.result import Result
from ...strain import unmeasured_axis
from ..crossing import cavity_points_mm, encloses_any, stray_planes
from ..curves import unit
from ..long_axis import LongAxisWall
from ..planes import HeartPlane
from ..segments import apex_direction
from ..wall import Wall
from ..wall_file import centre_of, insertion_dot
from .borders import find_borders
from .cut import Cut
from .landmarks import find_septum, from_base_to_base, looks_like_long_axis
from .midline import find_midline
from .systole import Systole

SLICE_GAP_MM = 8.0
"""Between the slices that are searched in a stack or a volume."""
SMALLEST_VIEW_MM = 30.0
MOST_OFF_AXIS_MM = 12.0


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
    """Each plane is searched by itself, and then again where the walls of the others say that its cavity is."""
    searched = [plane for plane in planes if plane.source is None and plane.result.confidence]
    outlines = {plane: _outlines(plane.result, plane.expected_view) for plane in searched}
    for plane in searched:
        _take(outlines[plane], plane)
    strays = stray_planes(planes)
    agreeing = [plane for plane in planes if plane.wall and plane not in strays]
    for plane in searched:
        if plane not in agreeing and (centres_mm := cavity_points_mm(plane, agreeing)):
            outlines[plane] = _outlines(plane.result, plane.expected_view, centres_mm)
            _take(outlines[plane], plane)
            if not encloses_any(plane.wall, centres_mm):
                _take([], plane)
    if septa := [one.septum for plane in searched if plane.wall for one in outlines[plane] if one.septum]:
        _mark_insertions(planes, septa)


def _take(outlines: Sequence[Outline], plane: HeartPlane) -> None:
    """A wall is measured from its mask, so that the numbers are the same once that is read from a file."""
    plane.wall = plane.mask = plane.source = None
    if not outlines:
        return
    mask = Volume(np.zeros(plane.result.anatomy.grid.shape, np.uint8), plane.result.anatomy.grid)
    for outline in outlines:
        np.moveaxis(mask.voxels, outline.cut.axis, 0)[outline.cut.index] = outline.pixels()
    try:
        plane.wall = Wall.from_mask(mask) if outlines[0].is_ring else LongAxisWall.from_mask(mask)
    except InputError:  # it runs out of the view
        return
    plane.mask, plane.source = mask, "found"


def outline_in(cut: Cut, view: str | None, centres_mm: Sequence[np.ndarray] = ()) -> Outline | None:
    if len(cut.result.cine) < 2 or (cut.pixel_mm * cut.shape).min() < SMALLEST_VIEW_MM:
        return None
    systole = Systole.of(cut)
    line = find_midline(systole, [cut.points(centre) for centre in centres_mm])
    if line is None:
        return None
    if view == LONG_AXIS or (view != SHORT_AXIS and looks_like_long_axis(line)):
        return Outline(cut, find_borders(cut, systole, from_base_to_base(cut, systole, line), False), False, None)
    borders = find_borders(cut, systole, line.points, True)
    return Outline(cut, borders, True, find_septum(cut, systole, borders))


def _outlines(result: Result, view: str | None, centres_mm: Sequence[np.ndarray] = ()) -> list[Outline]:
    """The one of a slice, or the rings of a stack or of a volume, which must lie one above the other."""
    grid, flat = result.anatomy.grid, unmeasured_axis(result)
    if 1 in grid.shape:
        outline = outline_in(Cut(result, grid.shape.index(1), 0), view, centres_mm)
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
