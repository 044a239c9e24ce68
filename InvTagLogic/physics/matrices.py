"""Linear maps along one axis, as small dense matrices. Positions are in voxels; beyond an edge, its value holds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

SINC_LOBES = 8


def kernel_matrix(at: np.ndarray, size: int, kernel: Callable[[np.ndarray], np.ndarray], reach: float) -> np.ndarray:
    """Row n holds `kernel` centred on `at[n]`, scaled to sum to one."""
    taps = np.rint(at)[:, None] + np.arange(-np.ceil(reach) - 1, np.ceil(reach) + 2)
    weights = kernel(taps - at[:, None])
    matrix = np.zeros((len(at), size))
    rows = np.arange(len(at))[:, None]
    np.add.at(matrix, (rows, taps.clip(0, size - 1).astype(int)), weights / weights.sum(1, keepdims=True))
    return matrix


def linear_matrix(at: np.ndarray, size: int) -> np.ndarray:
    return box_matrix(at, size, 1.0)


def box_matrix(at: np.ndarray, size: int, width: float) -> np.ndarray:
    """The mean over `width` voxels."""
    width = max(width, 1.0)
    return kernel_matrix(at, size, lambda d: ((width + 1) / 2 - np.abs(d)).clip(0, 1), width / 2)


def gaussian_matrix(at: np.ndarray, size: int, sigma: float) -> np.ndarray:
    sigma = max(sigma, 0.05)
    return kernel_matrix(at, size, lambda d: np.exp(-0.5 * (d / sigma) ** 2), 4 * sigma)


def sinc_matrix(at: np.ndarray, size: int, step: float) -> np.ndarray:
    """Keeps only the frequencies that samples `step` voxels apart can hold, as a truncated k-space does."""
    step = max(step, 1.0)
    # Coarse samples cut the spectrum where it is still strong, so they ring further. They are few, and cost little.
    reach = max(SINC_LOBES, 2 * step) * step
    return kernel_matrix(at, size, lambda d: np.sinc(d / step) * np.sinc(d / reach) * (np.abs(d) < reach), reach)


def spline_matrix(at: np.ndarray, size: int, derivative: int = 0) -> np.ndarray:
    """Cubic spline interpolation, or its derivative. It is exact for straight lines, and so for rigid motion."""
    if size == 1:
        return np.full((len(at), 1), float(derivative == 0))
    return CubicSpline(np.arange(size), np.eye(size), bc_type="natural")(at.clip(-0.5, size - 0.5), derivative)


def cosine_matrix(size: int) -> np.ndarray:
    """The orthonormal DCT; row n has n / (2 size) cycles per voxel."""
    return fft.dct(np.eye(size), axis=0, norm="ortho")
