"""One slice through a result, read at the tissue that lay at given places in frame 0."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....core.geometry import Grid
from ....core.result import Result


@dataclass(frozen=True, eq=False)
class Cut:
    """Points are (..., 2), in mm along two axes of the anatomy's grid."""

    result: Result
    axis: int
    index: int

    @property
    def grid(self) -> Grid:
        return self.result.anatomy.grid

    @cached_property
    def axes(self) -> np.ndarray:
        """(2, 3)"""
        return np.delete(self.grid.axes.T, self.axis, 0)

    @cached_property
    def origin_mm(self) -> np.ndarray:
        return self.grid.positions(np.eye(3)[self.axis] * self.index)

    @property
    def pixel_mm(self) -> np.ndarray:
        return np.delete(self.grid.spacing_mm, self.axis)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.delete(self.grid.shape, self.axis))

    def lattice(self, step_mm: float) -> np.ndarray:
        along = [
            np.arange(0, (count - 1) * mm + 1e-6, step_mm) for count, mm in zip(self.shape, self.pixel_mm, strict=True)
        ]
        return np.stack(np.meshgrid(*along, indexing="ij"), -1)

    def lps(self, points: np.ndarray) -> np.ndarray:
        return self.origin_mm + points @ self.axes

    def points(self, positions_mm: np.ndarray) -> np.ndarray:
        return (positions_mm - self.origin_mm) @ self.axes.T

    def shows(self, points: np.ndarray) -> np.ndarray:
        return ((points >= -self.pixel_mm / 2) & (points <= (np.array(self.shape) - 0.5) * self.pixel_mm)).all(-1)

    def moved(self, points: np.ndarray, frame: int) -> np.ndarray:
        return points + self.result.from_reference[frame].sample(self.lps(points)) @ self.axes.T

    def confidence(self, now: np.ndarray, frame: int) -> np.ndarray:
        assert self.result.confidence is not None
        return self.result.confidence[frame].sample(self.lps(now)) * self.shows(now)

    def cine(self, now: np.ndarray, frame: int) -> np.ndarray:
        return np.nan_to_num(self.result.cine[frame].sample(self.lps(now)))


def spread(first: float, last: float, most: int) -> Sequence[int]:
    """Up to `most` frames, evenly spread."""
    return np.unique(np.linspace(first, last, most).round().astype(int)).tolist()
