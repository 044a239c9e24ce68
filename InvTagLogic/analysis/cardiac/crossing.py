"""The planes of an exam cut one ventricle, so each wall says where the cavity lies in the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from skimage.measure import points_in_poly

from ...core.geometry import Grid
from .long_axis import LongAxisWall
from .planes import HeartPlane
from .wall import Wall

PARALLEL = np.cos(np.radians(25))


def cavity_points_mm(plane: HeartPlane, planes: Sequence[HeartPlane]) -> list[np.ndarray]:
    """A point of a slice for each other wall that shows where its cavity is."""
    grid = plane.result.anatomy.grid
    if 1 not in grid.shape:
        return []
    points = [_cavity_point_mm(other.wall, grid) for other in planes if other is not plane and other.wall]
    return [point for point in points if point is not None]


def encloses_any(wall: Wall | LongAxisWall | None, points_mm: Sequence[np.ndarray]) -> bool:
    if wall is None or not points_mm:
        return False
    line_mm = _outline_mm(wall)
    axes = np.linalg.svd(line_mm - line_mm.mean(0), full_matrices=False)[2][:2]
    return bool(points_in_poly(np.array(points_mm) @ axes.T, line_mm @ axes.T).any())


def stray_planes(planes: Sequence[HeartPlane]) -> list[HeartPlane]:
    """Those whose wall lies round none of the points that the other walls give."""
    expected = {plane: cavity_points_mm(plane, planes) for plane in planes if plane.wall}
    return [plane for plane, points in expected.items() if points and not encloses_any(plane.wall, points)]


def _outline_mm(wall: Wall | LongAxisWall) -> np.ndarray:
    return wall.rings[len(wall.rings) // 2].epicardium_mm if isinstance(wall, Wall) else wall.borders_mm[1]


def _cavity_point_mm(wall: Wall | LongAxisWall, grid: Grid) -> np.ndarray | None:
    """A parallel ring's centre, or the point between the two places where a wall passes through the slice."""
    normal, line_mm = grid.axes[:, grid.shape.index(1)], _outline_mm(wall)
    heights_mm = (line_mm - grid.origin_mm) @ normal
    if isinstance(wall, Wall) and abs(wall.rings[0].normal @ normal) > PARALLEL:
        return line_mm.mean(0) - heights_mm.mean() * normal
    passes = np.flatnonzero((heights_mm > 0) != np.roll(heights_mm > 0, 1))
    if isinstance(wall, LongAxisWall):
        passes = passes[passes > 0]
    return line_mm[passes].mean(0) if len(passes) == 2 else None
