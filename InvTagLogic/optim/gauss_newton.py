"""One Gauss-Newton step, δ = H⁻¹ g, for a few parameters."""

from __future__ import annotations

import numpy as np
from scipy.optimize import lsq_linear
from torch import Tensor


def damped_solve(hessian: Tensor, gradient: Tensor, damping: float = 1e-4) -> np.ndarray:
    """(H + λ mean(diag H) I)⁻¹ g (Levenberg, 1944), which leaves alone what the data do not determine."""
    matrix, vector = (part.cpu().numpy().astype(float) for part in (hessian, gradient))
    return np.linalg.solve(matrix + (damping * matrix.diagonal().mean() + 1e-20) * np.eye(len(vector)), vector)


def bounded_solve(hessian: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """argmin δᵀ H δ / 2 - g · δ over low ≤ δ ≤ high."""
    root = np.linalg.cholesky(hessian).T
    return lsq_linear(root, np.linalg.solve(root.T, gradient), (low, high), "bvls").x
