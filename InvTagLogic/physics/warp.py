"""The pullback (φ* a)(x) = a(φ(x)), by shifted linear interpolation (Blu, Thévenaz and Unser, 2004).

Plain linear interpolation blurs, which the solver would mistake for the scanner's PSF. Shifting the knots by a fifth
of a voxel removes that blur on average, keeps the values at the voxels exact, and costs one filter per volume.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from .interpolation import Interpolation
from .matrices import linear_matrix
from .resampling import Resampler, transform
from .separable import Separable

KNOT_SHIFT = (1 - 3**-0.5) / 2


def knot_matrix(size: int) -> np.ndarray:
    """Takes the voxels along one axis to the values at the shifted knots."""
    return np.linalg.inv(linear_matrix(np.arange(size) - KNOT_SHIFT, size))


def knot_filter(grid: Grid, device: torch.device) -> Separable:
    return Separable([knot_matrix(n) for n in grid.shape], device)


def warp(grid: Grid, origins_mm: Tensor, upsample: Resampler) -> Interpolation:
    """Samples the knots of a volume on `grid` at φ(x). `origins_mm` is φ on nodes; `upsample` takes them to x."""
    return Interpolation(grid.shape, upsample(transform(np.linalg.inv(grid.affine), origins_mm) - KNOT_SHIFT))
