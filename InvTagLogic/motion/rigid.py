"""Rigid motion, as 4 x 4 matrices on LPS positions."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from ..moved import released_names
from ..physics.separable import as_tensor

__getattr__ = released_names(__name__)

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
