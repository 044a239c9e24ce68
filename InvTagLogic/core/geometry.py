"""Voxel grids in patient space. Positions are LPS mm; arrays are indexed [i, j, k] as the file's voxels are."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage


@dataclass(frozen=True, eq=False)
class Grid:
    """`affine` (4 x 4) takes a voxel index (i, j, k, 1) to the position of that voxel's centre."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @staticmethod
    def from_axes(shape: tuple[int, ...], axes: np.ndarray, spacing_mm: np.ndarray, origin_mm: np.ndarray) -> Grid:
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = np.asarray(axes) * spacing_mm, origin_mm
        return Grid(tuple(int(n) for n in shape), affine)

    @property
    def spacing_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def axes(self) -> np.ndarray:
        """Column n is the unit vector along voxel axis n."""
        return self.affine[:3, :3] / self.spacing_mm

    @property
    def origin_mm(self) -> np.ndarray:
        return self.affine[:3, 3]

    @property
    def centre_mm(self) -> np.ndarray:
        return self.positions((np.array(self.shape) - 1) / 2)

    @property
    def corners_mm(self) -> np.ndarray:
        """The centres of the eight corner voxels."""
        return self.positions(np.array(list(product(*[(0, n - 1) for n in self.shape]))))

    def positions(self, indices: np.ndarray) -> np.ndarray:
        """(..., 3) voxel indices to positions."""
        return indices @ self.affine[:3, :3].T + self.origin_mm

    def indices(self, positions_mm: np.ndarray) -> np.ndarray:
        """(..., 3) positions to continuous voxel indices."""
        return (positions_mm - self.origin_mm) @ np.linalg.inv(self.affine[:3, :3]).T

    def all_positions(self) -> np.ndarray:
        """(i, j, k, 3) positions of every voxel."""
        return self.positions(np.moveaxis(np.indices(self.shape), 0, -1))

    def covering(self, spacing_mm: float | np.ndarray, margin_mm: float = 0.0) -> Grid:
        """A grid of another spacing, with the same axes and centre, that reaches at least as far.

        An axis that is one voxel thick stays as it is.
        """
        thick = np.array(self.shape) > 1
        spacing = np.where(thick, spacing_mm, self.spacing_mm)
        reach_mm = (np.array(self.shape) - 1) * self.spacing_mm + 2 * margin_mm
        steps = np.where(thick, np.ceil(reach_mm / spacing - 1e-3), 0)
        return Grid.from_axes(tuple(steps + 1), self.axes, spacing, self.centre_mm - self.axes @ (steps * spacing / 2))

    def matches(self, other: Grid, tolerance_mm: float = 0.01) -> bool:
        return self.shape == other.shape and bool(np.abs(self.corners_mm - other.corners_mm).max() <= tolerance_mm)


@dataclass(frozen=True, eq=False)
class Volume:
    """An image (i, j, k), or a field (i, j, k, components). Vector components are in LPS."""

    voxels: np.ndarray
    grid: Grid

    def sample(self, positions_mm: np.ndarray) -> np.ndarray:
        """Linear interpolation at (..., 3) positions. Beyond the grid, the edge value holds."""
        at = self.grid.indices(np.asarray(positions_mm, float).reshape(-1, 3)).T
        parts = np.moveaxis(self.voxels.reshape(*self.grid.shape, -1), -1, 0)
        if self.grid.shape[2] == 1:  # the same values in half the time
            at, parts = at[:2], parts[..., 0]
        values = np.stack([ndimage.map_coordinates(p, at, np.float64, order=1, mode="nearest") for p in parts], -1)
        return values.reshape(np.shape(positions_mm)[:-1] + self.voxels.shape[3:])
