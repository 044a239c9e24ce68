"""The point-spread function and sampling of one series: g = (h * x) at the series' voxels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from ..core.geometry import Grid
from .matrices import box_matrix, gaussian_matrix, sinc_matrix
from .resampling import between
from .separable import Separable

NARROWEST_SIGMA = 0.25
"""In voxels. A sampled Gaussian narrower than this is no blur at all."""

_SIGMAS = np.linspace(NARROWEST_SIGMA, 1.0, 151)
_TAPS = np.arange(-6, 7)
_KERNELS = np.exp(-0.5 * (_TAPS / _SIGMAS[:, None]) ** 2)
_VARIANCES = _KERNELS @ _TAPS**2 / _KERNELS.sum(1)


def sigma_with_variance(variance: float) -> float:
    """The sigma whose sampled Gaussian has this variance, in voxels. Below one voxel it exceeds the square root."""
    return float(np.interp(variance, _VARIANCES, _SIGMAS)) if variance < 1 else variance**0.5


def variance_of_sigma(sigma: float) -> float:
    return float(np.interp(sigma, _SIGMAS, _VARIANCES)) if sigma < 1 else sigma**2


@dataclass(frozen=True)
class Psf:
    """An anisotropic Gaussian along the series' voxel axes, the paper's γ.

    Along an axis of thick slices the first `slab_mm`² / 12 of the variance is a box, the slice's profile. Along the
    others the scan also holds no frequency beyond its own voxel size.
    """

    sigma_mm: tuple[float, ...]
    slab_mm: tuple[float, ...] = (0.0, 0.0, 0.0)

    def operator(self, view: Grid, samples: Grid, device: torch.device) -> Separable:
        """From the fine grid `view` to the parallel grid `samples`."""

        def matrix(at: np.ndarray, size: int, axis: int) -> np.ndarray:
            pitch_mm = view.spacing_mm[axis]
            sigma = self.sigma_mm[axis] / pitch_mm
            if self.slab_mm[axis]:
                width = min(self.slab_mm[axis] / pitch_mm, sigma * 12**0.5)
                sampling, sigma = box_matrix(at, size, width), sigma_with_variance(sigma**2 - width**2 / 12)
            else:
                sampling = sinc_matrix(at, size, samples.spacing_mm[axis] / pitch_mm)
            return sampling @ gaussian_matrix(np.arange(size, dtype=float), size, sigma)

        return between(view, samples, matrix, device)
