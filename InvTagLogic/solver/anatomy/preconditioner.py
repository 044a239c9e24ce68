"""The diagonal of AᵀA in the cosine basis, which preconditions every solve for the anatomy."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...physics.matrices import gaussian_matrix, linear_matrix
from ...physics.separable import Separable

CELLS = 20
CORNER = 0.15
"""In cycles per voxel: where the spectrum of anatomy starts to fall steeply."""


def smoothed_power(coefficients: Tensor) -> Tensor:
    """The expected square of the DCT of Aᵀ(white noise) is that diagonal; neighbours stand in for more draws."""
    shape, device = coefficients.shape, coefficients.device
    centres = [np.linspace(0, n - 1, min(n, CELLS)) for n in shape]
    pool = Separable(
        [gaussian_matrix(at, n, max(1.2, 0.4 * n / CELLS)) for at, n in zip(centres, shape, strict=True)], device
    )
    spread = Separable([linear_matrix(np.linspace(0, min(n, CELLS) - 1, n), min(n, CELLS)) for n in shape], device)
    return spread(pool(coefficients.square()))


def fineness(like: Tensor) -> Tensor:
    """For each cosine of a volume, how much weaker it is in anatomy than the broadest ones are."""
    i, j, k = ((torch.arange(n, device=like.device) / (2 * n * CORNER)).square() for n in like.shape)
    return (1 + i[:, None, None] + j[:, None] + k).square_()
