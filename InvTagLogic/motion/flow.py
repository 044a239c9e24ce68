"""From a stationary velocity field to a diffeomorphism. Fields are (3, i, j, k), in LPS mm."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.geometry import Grid
from ..physics.resampling import positions_of, sample_at, splines, transform
from ..physics.separable import as_tensor

INVERSION_STEPS, POLISHING_STEPS = 12, 3


class Flow:
    """exp(v) on a grid of nodes, by scaling and squaring (Arsigny et al., 2006)."""

    def __init__(self, nodes: Grid, squarings: int, device: torch.device, refinement: int = 2) -> None:
        self.nodes, self.squarings = nodes, squarings
        self.rest_mm = positions_of(nodes, device)
        # Linear interpolation between the nodes themselves would leave a ripple that no smooth velocity can undo.
        self._dense = nodes.covering(nodes.spacing_mm / refinement)
        self._refine = splines(nodes, self._dense, device) if refinement > 1 else lambda field: field
        self._slopes = [splines(nodes, nodes, device, axis) for axis in range(3)]
        self._axes = as_tensor(nodes.axes, device)

    def __call__(self, velocity_mm: Tensor) -> Tensor:
        """The displacement exp(v)(x) - x."""
        return self.squared(self.halfway(velocity_mm))

    def halfway(self, velocity_mm: Tensor) -> Tensor:
        """The displacement of exp(v / 2)."""
        displacement = velocity_mm / 2**self.squarings
        for _ in range(self.squarings - 1):
            displacement = self.squared(displacement)
        return displacement

    def squared(self, displacement: Tensor) -> Tensor:
        return displacement + sample_at(self._refine(displacement), self._dense, self.rest_mm + displacement)

    def inverse_gradient(self, displacement: Tensor) -> Tensor:
        """(3, 3, i, j, k): the inverse of the matrix I + ∇u at each node."""
        slopes = torch.einsum(
            "ac...,da->dc...", torch.stack([slope(displacement) for slope in self._slopes]), self._axes
        )
        a, b, c = slopes + torch.eye(3, device=slopes.device)[..., None, None, None]
        rows = torch.stack([torch.linalg.cross(*pair, dim=0) for pair in ((b, c), (c, a), (a, b))])
        return rows / (rows[0] * a).sum(0).clamp(min=0.1)


def invert(origins_mm: Tensor, nodes: Grid, rigid: np.ndarray, target: Grid) -> Tensor:
    """φ⁻¹ at the voxels of `target`, for φ = rigid ∘ (identity + u) given on `nodes`."""
    device, undo = origins_mm.device, np.linalg.inv(rigid)
    dense = nodes.covering(nodes.spacing_mm / 4)
    displacement = splines(nodes, dense, device)(transform(undo, origins_mm) - positions_of(nodes, device))

    def improved(shift: Tensor | None, grid: Grid, steps: int) -> Tensor:
        goal = transform(undo, positions_of(grid, device))
        shift = -sample_at(displacement, dense, goal) if shift is None else shift
        for _ in range(steps):
            # Damped, so that it also converges where tissue is stretched to twice its length.
            shift = shift.lerp(-sample_at(displacement, dense, goal + shift), 0.75)
        return shift

    rough = target.covering(np.maximum(nodes.spacing_mm, target.spacing_mm))
    shift = splines(rough, target, device)(improved(None, rough, INVERSION_STEPS))
    return transform(undo, positions_of(target, device)) + improved(shift, target, POLISHING_STEPS)
