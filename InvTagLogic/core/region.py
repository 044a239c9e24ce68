"""The part of a study that lies in a box, so that a run spends no time on the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from .errors import InputError
from .geometry import Grid
from .lazy import LazySequence
from .study import Series, Study

_SMALLEST_SIDE_MM = 32.0
"""Four periods of the usual tags. In fewer, their spacing cannot be told from the anatomy."""


def box_corners(opposite_corners_mm: Sequence[float]) -> np.ndarray:
    """The (8, 3) corners of the box with the axes of LPS that reaches from (x0, y0, z0) to (x1, y1, z1)."""
    return np.array(list(product(*np.reshape(np.asarray(opposite_corners_mm, float), (2, 3)).T)))


def reaches(study: Study, corners_lps_mm: np.ndarray) -> bool:
    """Whether the box takes in some of every series."""
    ranges = (_index_range(series.grid, corners_lps_mm) for series in study.series)
    return all((first < stop).all() for first, stop in ranges)


def cropped(study: Study, corners_lps_mm: np.ndarray) -> Study:
    """Each series keeps its own voxels: the smallest block of them that holds its share of the box."""
    return replace(study, series=tuple(_cropped_series(series, corners_lps_mm) for series in study.series))


def block_around(grid: Grid, corners_lps_mm: np.ndarray, name: str) -> tuple[tuple[slice, ...], Grid]:
    """The slices that cut that block from a frame of the series `name`, and the block's grid."""
    (first, stop), shape = _index_range(grid, corners_lps_mm), np.array(grid.shape)
    if (stop <= first).any():
        raise InputError(f"The region lies outside the series {name}. Move or enlarge it, or leave that series out.")
    side_mm = np.where(stop - first < shape, (stop - first) * grid.spacing_mm, np.inf)[:2].min()
    if side_mm < _SMALLEST_SIDE_MM:
        raise InputError(
            f"The region covers only {side_mm:.0f} mm of the series {name}, which holds too few tags. "
            f"Make it at least {_SMALLEST_SIDE_MM:.0f} mm wide."
        )
    block = Grid.from_axes(tuple(stop - first), grid.axes, grid.spacing_mm, grid.positions(first))
    return tuple(map(slice, first, stop)), block


def _index_range(grid: Grid, corners_lps_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not np.isfinite(corners_lps_mm).all():
        raise InputError("The region's corners must be finite numbers, in mm.")
    indices, shape = grid.indices(corners_lps_mm), np.array(grid.shape)
    first = np.clip(np.floor(indices.min(0) + 0.5), 0, shape).astype(int)
    stop = np.clip(np.floor(indices.max(0) + 0.5) + 1, 0, shape).astype(int)
    return first, stop


def _cropped_series(series: Series, corners_lps_mm: np.ndarray) -> Series:
    block, grid = block_around(series.grid, corners_lps_mm, series.name)
    frames = LazySequence(len(series.frames), lambda number: series.frames[number][block].copy())
    return replace(series, grid=grid, frames=frames, frame_digests=())
