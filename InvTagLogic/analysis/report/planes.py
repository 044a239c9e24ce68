"""Slices of a grid, turned as a radiologist expects them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.geometry import Grid

NAMES = ("sagittal", "coronal", "axial")
SCREEN_LPS = {"sagittal": ((0, 1, 0), (0, 0, -1)), "coronal": ((1, 0, 0), (0, 0, -1)), "axial": ((1, 0, 0), (0, 1, 0))}
"""The patient directions that point right and down."""
LETTERS = ("RL", "AP", "IS")


@dataclass(frozen=True, eq=False)
class Plane:
    name: str
    indices: np.ndarray
    """(3, rows, columns): the voxels of the grid that it was cut from."""
    grid: Grid
    """(rows, columns, 1)"""

    @staticmethod
    def through(grid: Grid, axis: int, position_mm: np.ndarray) -> Plane:
        """The slice across `axis` that is nearest to a position."""
        name = NAMES[int(np.abs(grid.axes[:, axis]).argmax())]
        rightwards, downwards = np.array(SCREEN_LPS[name]) @ grid.axes
        across, down = sorted((a for a in range(3) if a != axis), key=lambda a: -abs(rightwards[a]))
        to_grid = np.zeros((4, 4), int)
        to_grid[3, 3] = to_grid[axis, 2] = 1
        to_grid[axis, 3] = np.clip(round(grid.indices(position_mm)[axis]), 0, grid.shape[axis] - 1)
        for column, (along, forwards) in enumerate([(down, downwards[down] >= 0), (across, rightwards[across] >= 0)]):
            to_grid[along, [column, 3]] = (1, 0) if forwards else (-1, grid.shape[along] - 1)
        shape = (grid.shape[down], grid.shape[across], 1)
        indices = np.moveaxis(Grid(shape, to_grid).all_positions()[:, :, 0], -1, 0)
        return Plane(name, indices, Grid(shape, grid.affine @ to_grid))

    @property
    def size_mm(self) -> np.ndarray:
        """Height and width, from edge to edge."""
        return (self.grid.spacing_mm * self.grid.shape)[:2]

    @property
    def sides(self) -> list[str]:
        """The letters for the top and the left edge."""
        nearest = np.abs(self.grid.axes[:, :2]).argmax(0)
        return [LETTERS[lps][int(self.grid.axes[lps, axis] < 0)] for axis, lps in enumerate(nearest)]

    def pixels(self, longest_side: int) -> Grid:
        """Square pixels, edge to edge over the same area."""
        counts = np.append(np.maximum(np.rint(self.size_mm * longest_side / self.size_mm.max()), 1), 1)
        scale = self.grid.shape / counts
        origin_mm = self.grid.positions((scale - 1) / 2)
        return Grid.from_axes(tuple(counts), self.grid.axes, self.grid.spacing_mm * scale, origin_mm)
