"""Training patches of random ellipsoids, for a prior of phantoms that needs no data."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial.transform import Rotation

MOST_ELLIPSOIDS = 4
SMALLEST_RADIUS_MM, LARGEST_RADIUS_MM = 4.0, 120.0


class EllipsoidSource:
    """Ellipsoids of nearly even intensity, painted over one another in air, on 1 mm voxels."""

    identity = "ellipsoids"

    def batch(self, count: int, size: int, rng: np.random.Generator) -> torch.Tensor:
        """(count, 1, size, size, size) patches whose intensities span about 0 to 1."""
        positions = np.indices((size,) * 3, dtype=np.float32).reshape(3, -1) - (size - 1) / 2
        patches = np.zeros((count, size**3), np.float32)
        for patch in patches:
            for layer in range(rng.integers(MOST_ELLIPSOIDS) + 1):
                is_hole = layer > 0 and rng.random() < 0.25
                slope_per_mm = rng.normal(0, 0.002, 3).astype(np.float32)
                intensity = 0 if is_hole else rng.uniform(0.1, 1.05) * (1 + slope_per_mm @ positions)
                patch += _random_ellipsoid(positions, size, rng) * (intensity - patch)
        return torch.from_numpy(patches).view(count, 1, size, size, size)


def _random_ellipsoid(positions: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Its surface passes through the patch, however large it is."""
    radii_mm = np.exp(rng.uniform(np.log(SMALLEST_RADIUS_MM), np.log(LARGEST_RADIUS_MM), 3))
    axes = Rotation.from_quat(rng.normal(size=4)).as_matrix()
    direction = rng.normal(size=3)
    centre = rng.uniform(-size / 2, size / 2, 3) + axes @ (radii_mm * direction / np.linalg.norm(direction))
    return filled_share(axes.T.astype(np.float32) @ (positions - centre[:, None].astype(np.float32)), radii_mm)


def filled_share(offsets_mm: np.ndarray, radii_mm: np.ndarray) -> np.ndarray:
    """How much of each 1 mm voxel is inside an ellipsoid, given (3, voxels) offsets from its centre along its axes."""
    radii = radii_mm[:, None].astype(np.float32)
    level = np.linalg.norm(offsets_mm / radii, axis=0) + 1e-6
    slope = np.linalg.norm(offsets_mm / radii**2, axis=0) / level + 1e-6
    return np.clip(0.5 + (1 - level) / slope, 0, 1)
