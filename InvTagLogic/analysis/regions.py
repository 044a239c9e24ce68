"""Curves over time for regions drawn on frame 0. Each region follows its tissue."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.errors import InputError
from ..core.geometry import Volume
from ..core.result import Result
from .labels import Region
from .strain import Deformation, Measure, measures_of, rigid_part, sample_of_tissue, unmeasured_axis
from .tissue import find_tissue, in_view, nearest_values, with_rim
from .verdicts import verdict_of

MOST_POINTS = 50_000
"""A larger region is represented by this many of its voxels, drawn with a fixed seed."""
DISPLACEMENT = Measure("Displacement", "mm")


class RegionRow(NamedTuple):
    region: str
    frame: int
    time_ms: float | None
    measure: str
    unit: str
    mean: float
    p95: float
    volume_ml: float
    """Of what was measured, as it was in frame 0: the region without air and without tissue that has left the view."""
    verdict: str


def region_curves(result: Result, regions: Iterable[Region]) -> list[RegionRow]:
    """One row per region, frame and measure. A region that holds no tissue has NaN for its figures."""
    tissue = find_tissue(result)
    names: list[str] = []
    points_mm, point_ml = [], []
    for region in regions:
        names.append(_unused(region.name, names))
        points, each_ml = _points_in_tissue(region.mask, tissue)
        points_mm.append(points)
        point_ml.append(each_ml)
    if not any(len(points) for points in points_mm):
        raise InputError("None of the regions overlaps the tissue of this result. Draw them on its anatomy.nrrd.")

    measures = measures_of(result) | {"displacement": DISPLACEMENT}
    times_ms = result.info.get("frame_times_ms")
    rows: list[list[RegionRow]] = [[] for _ in names]
    for frame, motion in enumerate(result.from_reference):
        maps = _maps_on_reference(result, frame, motion, tissue)
        time_ms, verdict = times_ms[frame] if times_ms else None, verdict_of(result.info, frame)
        for name, points, each_ml, region_rows in zip(names, points_mm, point_ml, rows, strict=True):
            displacement = motion.sample(points)
            seen = in_view(motion.grid, points + displacement)
            at = motion.grid.indices(points[seen]).T
            values = {key: ndimage.map_coordinates(v, at, order=1, mode="nearest") for key, v in maps.items()}
            values["displacement"] = np.linalg.norm(displacement[seen], axis=-1)
            volume_ml = each_ml * int(seen.sum())
            for key, measure in measures.items():
                figures = (values[key].mean(), np.percentile(values[key], 95)) if seen.any() else (np.nan, np.nan)
                mean, p95 = map(float, figures)
                region_rows.append(RegionRow(name, frame, time_ms, key, measure.unit, mean, p95, volume_ml, verdict))
    return [row for region_rows in rows for row in region_rows]


def _maps_on_reference(result: Result, frame: int, motion: Volume, tissue: Volume) -> dict[str, np.ndarray]:
    back = result.to_reference[frame]
    rigid = rigid_part(back, sample_of_tissue(tissue, back))
    same_grid = motion.grid.matches(tissue.grid)
    mask = tissue.voxels if same_grid else with_rim(nearest_values(tissue, motion.grid.all_positions()))
    indices = np.array(np.nonzero(with_rim(mask)))
    deformation = Deformation(motion, indices, rigid, unmeasured_axis(result), field_is_to_reference=False)
    return {name: deformation.as_volume(deformation.measure(name)).voxels for name in measures_of(result)}


def _points_in_tissue(mask: Volume, tissue: Volume) -> tuple[np.ndarray, float]:
    """Positions, and the volume that each stands for."""
    flat = np.flatnonzero(mask.voxels)
    each_ml = abs(float(np.linalg.det(mask.grid.affine[:3, :3]))) / 1000
    if len(flat) > MOST_POINTS:
        each_ml *= len(flat) / MOST_POINTS
        flat = np.sort(np.random.default_rng(0).choice(flat, MOST_POINTS, replace=False))
    points_mm = mask.grid.positions(np.stack(np.unravel_index(flat, mask.grid.shape), -1))
    return points_mm[nearest_values(tissue, points_mm)], each_ml


def _unused(name: str, taken: list[str]) -> str:
    """Slicer lets two segments share a name, but a tidy table cannot."""
    unique, count = name, 1
    while unique in taken:
        count += 1
        unique = f"{name} ({count})"
    return unique
