"""The tag lines that the fit expects in a scan. Drawn over the scan, they show whether the tracking held."""

from __future__ import annotations

import numpy as np

from ..geometry import Grid, Volume
from ..io.result import Result
from .tissue import find_tissue, nearest_values

VOXELS_AT_ONCE = 500_000


class TagLines:
    def __init__(self, result: Result, series: int, tissue: Volume) -> None:
        self._tissue = tissue
        self._series = result.info["series"][series]
        makers = [result.extras.get(f"tags/bend_{series}_{tag}.nrrd") for tag in range(len(self._series["tags"]))]
        self._bends = [make() if make else None for make in makers]

    def aligned(self, grid: Grid) -> Grid:
        """From where the scan's header puts it to where it really was."""
        return Grid(grid.shape, np.array(self._series.get("alignment_lps", np.eye(4))) @ grid.affine)

    def on_line(self, reference_mm: np.ndarray, grid: Grid) -> np.ndarray:
        """Whether tissue that began at (..., 3) lies on the middle of a dark line, drawn for the voxels of `grid`."""
        on_line = np.zeros(reference_mm.shape[:-1], bool)
        for tag, bend in zip(self._series["tags"], self._bends, strict=True):
            direction, spacing_mm = np.array(tag["direction_lps"]), tag["spacing_mm"]
            across_mm = reference_mm @ direction + (bend.sample(reference_mm) if isinstance(bend, Volume) else 0)
            periods = across_mm / spacing_mm + tag["phase_rad"] / (2 * np.pi)
            # A little over a voxel wide, so that a line in compressed tissue stays unbroken.
            voxel_mm = np.abs(direction @ grid.affine[:3, :3])[np.array(grid.shape) > 1].max()
            on_line |= np.abs(periods % 1 - 0.5) <= min(0.6 * voxel_mm / spacing_mm, 0.2)
        return on_line & nearest_values(self._tissue, reference_mm)


def tag_lines(result: Result, series: int, frame: int, grid: Grid) -> Volume:
    """The fitted lines of one series in one frame, as a uint8 mask on the scan's own grid or a finer one."""
    fitted, motion = TagLines(result, series, find_tissue(result)), result.to_reference[frame]
    aligned, lines = fitted.aligned(grid), np.zeros(grid.shape, np.uint8)
    step = max(1, VOXELS_AT_ONCE // (grid.shape[1] * grid.shape[2]))
    for start in range(0, grid.shape[0], step):
        indices = np.moveaxis(np.indices(lines[start : start + step].shape), 0, -1)
        indices[..., 0] += start
        positions_mm = aligned.positions(indices)
        lines[start : start + step] = fitted.on_line(positions_mm + motion.sample(positions_mm), aligned)
    return Volume(lines, grid)
