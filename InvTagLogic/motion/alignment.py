"""Rigid alignment of scans with their tags smoothed away, which no tag period can mislead."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.geometry import Grid
from ..optim.gauss_newton import damped_solve
from ..physics.forward import SeriesModel
from ..physics.resampling import gaussian_between, positions_of, sample_at, transform
from ..physics.separable import as_tensor
from .rigid import rigid_basis, rigid_matrix

LATTICE_MM = 3.0
SMOOTHING_PERIODS = 0.6
"""A Gaussian of this many tag periods leaves under a thousandth of the tags."""
MOST_STEPS, SETTLED_MM, DAMPING = 30, 0.01, 2e-3


class Outline:
    """A scan smoothed by `sigma_mm`, with its gradient, and a mask of where the border has not reached."""

    def __init__(self, voxels: Tensor, grid: Grid, sigma_mm: float) -> None:
        self.grid, self.sigma_mm = grid.covering(LATTICE_MM), sigma_mm
        sigmas = np.sqrt(np.maximum((sigma_mm / grid.spacing_mm) ** 2 - 1 / 12, 0.3))
        image = gaussian_between(grid, self.grid, sigmas, voxels.device)(voxels.nan_to_num())
        slopes = [
            torch.gradient(image, dim=a)[0] if n > 1 else torch.zeros_like(image) for a, n in enumerate(image.shape)
        ]
        gradient = torch.tensordot(
            as_tensor(self.grid.axes / self.grid.spacing_mm, image.device), torch.stack(slopes), 1
        )
        inner = torch.zeros_like(image)
        rims = [min(round(1.5 * sigma_mm / LATTICE_MM), n // 4) for n in image.shape]
        inner[tuple(slice(rim, n - rim) for rim, n in zip(rims, image.shape, strict=True))] = 1
        self.channels = torch.cat([image[None], inner[None], gradient])
        self.points = positions_of(self.grid, image.device)[:, ::2, ::2, ::2].flatten(1)


def outline_of(voxels: Tensor, series: SeriesModel) -> Outline:
    return Outline(voxels, series.grid, SMOOTHING_PERIODS * max(tag.spacing_mm for tag in series.tags))


def _compared(moving: Outline, fixed: Outline, rigid: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
    """Where a sample of `moving` lands, the channels of `fixed` there times a fitted gain, and what they leave."""
    image, inner = moving.channels[:2, ::2, ::2, ::2].flatten(1)
    moved = transform(rigid, moving.points)
    found = sample_at(fixed.channels, fixed.grid, moved)
    there, weight = found[0], found[1] * inner
    found *= (weight * there * image).sum() / (weight * there * there).sum().clamp(min=1e-9)
    found[1] = weight
    return moved, found, image - found[0]


def mismatch(moving: Outline, fixed: Outline, rigid: np.ndarray) -> float:
    _, found, error = _compared(moving, fixed, rigid)
    return float(found[1] @ error.square() / found[1].sum().clamp(min=1e-9))


def align(moving: Outline, fixed: Outline) -> np.ndarray:
    """The rigid map from a position in `moving` to that of the same tissue in `fixed`, allowing for a gain."""
    rigid, centre_mm = np.eye(4), fixed.grid.centre_mm
    for _ in range(MOST_STEPS):
        moved, found, error = _compared(moving, fixed, rigid)
        jacobian = torch.cat([(rigid_basis(moved, centre_mm) * found[2:]).sum(1), found[:1] / 10])
        weighted = jacobian * found[1]
        step = damped_solve(weighted @ jacobian.T, weighted @ error, DAMPING)[:6]
        rigid = rigid_matrix(step, centre_mm) @ rigid
        if np.abs(step).max() < SETTLED_MM:
            break
    return rigid
