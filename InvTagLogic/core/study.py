"""Tagged scans as the solver takes them."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .geometry import Grid

THICK_RATIO = 1.5
"""Voxels that are so much longer along one axis are those of thick slices."""


@dataclass(frozen=True, eq=False)
class Series:
    """One tagged acquisition, on its own grid, whose axes are orthogonal.

    Each frame is a float32 array of `grid.shape` in the file's own intensities, and may be read only when asked for.
    NaN marks a voxel that was not measured.
    """

    name: str
    grid: Grid
    frames: Sequence[np.ndarray]
    files: tuple[Path, ...] = ()
    slice_thickness_mm: float | None = None
    """Along voxel axis 2, where a header gives it."""
    tag_spacing_hint_mm: float | None = None
    frame_digests: tuple[str, ...] = ()
    """Kept from loading, so that the frames need not be read again to tell whether they changed."""
    file_names: tuple[str, ...] = ()
    """The names of `files` as a result may show them: with no folder, and nothing of the patient."""

    def voxel_digest(self) -> str:
        return "".join(self.frame_digests or map(frame_digest, self.frames))


@dataclass(frozen=True, eq=False)
class Study:
    """Series of the same motion, with equal numbers of frames. The first series fixes the position."""

    series: tuple[Series, ...]
    frame_times_ms: tuple[float, ...] | None = None
    warnings: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    """A sentence for each image or series that was found and not used. These hold paths: not for a result."""
    other_files: tuple[Path, ...] = ()
    """Files that were found and are no scans."""

    @property
    def frame_count(self) -> int:
        return len(self.series[0].frames)

    @property
    def is_slices(self) -> bool:
        """Whether all series are single slices, or stacks of thick ones in one plane."""
        grids = [series.grid for series in self.series]
        return all(
            (grid.shape[2] == 1 or grid.spacing_mm[2] > THICK_RATIO * grid.spacing_mm.min())
            and abs(grid.axes[:, 2] @ grids[0].axes[:, 2]) > 0.98
            for grid in grids
        )


def frame_digest(voxels: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(voxels.T).data).hexdigest()
