"""Move volumes between grids. Tensors end in the three voxel axes, after any number of leading ones."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..core.geometry import Grid
from ..optim.operators import LinearOperator
from .interpolation import Interpolation
from .matrices import box_matrix, gaussian_matrix, linear_matrix, spline_matrix
from .separable import Separable, as_tensor
from .slabs import Rows


def are_parallel(first: Grid, second: Grid) -> bool:
    return bool(np.abs(first.axes - second.axes).max() < 1e-4)


def axis_positions(source: Grid, target: Grid) -> list[np.ndarray]:
    """Along each axis, where the voxels of `target` lie among those of the parallel grid `source`."""
    first, step = source.indices(target.origin_mm), target.spacing_mm / source.spacing_mm
    return [first[axis] + step[axis] * np.arange(n) for axis, n in enumerate(target.shape)]


def between(
    source: Grid, target: Grid, matrix: Callable[[np.ndarray, int, int], np.ndarray], device: torch.device
) -> Separable:
    """The map between parallel grids whose matrix along each axis is `matrix(positions, source size, axis)`."""
    positions = axis_positions(source, target)
    return Separable([matrix(positions[axis], n, axis) for axis, n in enumerate(source.shape)], device)


def splines(source: Grid, target: Grid, device: torch.device, derivative_axis: int | None = None) -> Separable:
    """Cubic interpolation between parallel grids, or its derivative per mm along one axis."""

    def matrix(at: np.ndarray, size: int, axis: int) -> np.ndarray:
        if axis == derivative_axis:
            return spline_matrix(at, size, 1) / source.spacing_mm[axis]
        return spline_matrix(at, size)

    return between(source, target, matrix, device)


def gaussian_between(source: Grid, target: Grid, sigmas: np.ndarray, device: torch.device) -> Separable:
    """A Gaussian blur, with `sigmas` in voxels of `source`, sampled on the parallel grid `target`."""
    return between(source, target, lambda at, size, axis: gaussian_matrix(at, size, sigmas[axis]), device)


def window(sigmas: float | np.ndarray, like: Tensor) -> Separable:
    """A Gaussian blur of volumes of the shape of `like`, with `sigmas` in voxels."""
    return _window(tuple(np.broadcast_to(sigmas, 3)), like.shape, like.device)


@lru_cache(maxsize=16)
def _window(sigmas: tuple[float, ...], shape: tuple[int, ...], device: torch.device) -> Separable:
    voxels = Grid(tuple(shape), np.eye(4))
    return gaussian_between(voxels, voxels, np.array(sigmas), device)


def positions_of(grid: Grid, device: torch.device) -> Tensor:
    """(3, i, j, k) positions of the voxels, in mm."""
    i, j, k = (np.outer(step, np.arange(n)) for step, n in zip(grid.affine[:3, :3].T, grid.shape, strict=True))
    rows = (grid.origin_mm[:, None] + i)[:, :, None] + j[:, None]
    return as_tensor(rows[..., None] + k[:, None, None], device)


def transform(affine: np.ndarray, points: Tensor) -> Tensor:
    """Apply the top three rows of a 4 x 4 matrix to (3, ...) points."""
    rows = as_tensor(affine[:3], points.device)
    return torch.addmm(rows[:, 3:], rows[:, :3], points.reshape(3, -1)).view(points.shape)


def interpolation_at(grid: Grid, positions_mm: Tensor) -> Interpolation:
    return Interpolation(grid.shape, transform(np.linalg.inv(grid.affine), positions_mm))


def sample_at(channels: Tensor, grid: Grid, positions_mm: Tensor) -> Tensor:
    """Linear interpolation of (channels, i, j, k) on `grid` at (3, ...) positions."""
    return interpolation_at(grid, positions_mm)(channels)


def coverage(samples: Grid, target: Grid, device: torch.device) -> Tensor:
    """1 in the voxels of `target` that lie within those of `samples`, falling to 0 over one sample beyond them."""
    shape = np.array(samples.shape)
    padded = Grid.from_axes(tuple(shape + 4), samples.axes, samples.spacing_mm, samples.positions(np.full(3, -2)))
    edges = [np.r_[0, 0.5, np.ones(n), 0.5, 0] for n in shape]
    if is_parallel := are_parallel(samples, target):
        edges = [
            np.interp(at, np.arange(len(e)), e) for at, e in zip(axis_positions(padded, target), edges, strict=True)
        ]
    i, j, k = (as_tensor(edge, device) for edge in edges)
    inside = i[:, None, None] * j[:, None] * k
    if not is_parallel:
        inside = Resampler(padded, target, device, linear=True)(inside[None])[0]
    return inside.sub_(0.25).mul_(2).clamp_(0, 1)


def voxel_means(source: Grid, target: Grid, device: torch.device) -> LinearOperator[Tensor, Tensor]:
    """The mean of a field over each voxel of `target`. Its adjoint leaves no gaps between thick slices."""
    turn = None
    if not are_parallel(source, target):
        finest_mm = source.spacing_mm.min()
        turned = target.covering(target.spacing_mm.clip(min(Resampler.OBLIQUE_MM, finest_mm), finest_mm))
        turn, source = interpolation_at(source, positions_of(turned, device)), turned
    widths = target.spacing_mm / source.spacing_mm
    means = between(source, target, lambda at, size, axis: box_matrix(at, size, widths[axis]), device)
    return means if turn is None else means @ turn


class Resampler(LinearOperator[Tensor, Tensor]):
    """Interpolates smooth (channels, i, j, k) fields onto another grid, which may be oblique to theirs."""

    OBLIQUE_MM = 2.5

    def __init__(self, source: Grid, target: Grid, device: torch.device, linear: bool = False) -> None:
        def parallel(first: Grid, second: Grid) -> Separable:
            if linear:
                return between(first, second, lambda at, size, _: linear_matrix(at, size), device)
            return splines(first, second, device)

        self._turn: LinearOperator[Tensor, Tensor] | None = None
        if not are_parallel(source, target):
            dense = source if linear else source.covering(self.OBLIQUE_MM)
            turned = target.covering(np.maximum(target.spacing_mm, self.OBLIQUE_MM))
            self._turn = interpolation_at(dense, positions_of(turned, device)) @ parallel(source, dense)
            source = turned
        self._last, self.shape = parallel(source, target), target.shape

    def _turned(self, field: Tensor) -> Tensor:
        return field if self._turn is None else self._turn(field)

    def __call__(self, field: Tensor) -> Tensor:
        return self._last(self._turned(field))

    def rows_of(self, field: Tensor) -> Rows:
        return self._last.rows_of(self._turned(field))

    def adjoint(self, field: Tensor) -> Tensor:
        field = self._last.H(field)
        return field if self._turn is None else self._turn.H(field)
