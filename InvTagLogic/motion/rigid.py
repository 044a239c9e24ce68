"""Rigid motion, as 4 x 4 matrices on LPS positions."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from ..physics.separable import as_tensor

LEVER_MM = 50.0
"""Turns are measured by how far they move a point at this distance, so that they share a unit with shifts."""


def rigid_matrix(step_mm: np.ndarray, centre_mm: np.ndarray) -> np.ndarray:
    """Three turns about `centre_mm`, then three shifts."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(step_mm[:3] / LEVER_MM).as_matrix()
    matrix[:3, 3] = centre_mm - matrix[:3, :3] @ centre_mm + step_mm[3:]
    return matrix


def rigid_basis(positions_mm: Tensor, centre_mm: np.ndarray) -> Tensor:
    """(6, 3, points): how each number of `rigid_matrix` moves (3, points) positions, to first order."""
    arms = (positions_mm - as_tensor(centre_mm, positions_mm.device)[:, None]) / LEVER_MM
    units = torch.eye(3, device=arms.device)[:, :, None].expand(-1, -1, arms.shape[1])
    return torch.cat([torch.linalg.cross(units, arms[None], dim=1), units])


def damped_solve(hessian: Tensor, gradient: Tensor, damping: float = 1e-4) -> np.ndarray:
    """A Gauss-Newton step that leaves alone what the data do not determine."""
    matrix, vector = (part.cpu().numpy().astype(float) for part in (hessian, gradient))
    return np.linalg.solve(matrix + (damping * matrix.diagonal().mean() + 1e-20) * np.eye(len(vector)), vector)
