"""Random training patches from a set of volumes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage

TISSUE_LEVEL = 0.1


class PatchSource:
    """Draws augmented cubes, mostly of tissue.

    Voxels are taken as 1 mm whatever their size: resampling a coarse scan would teach that anatomy is blurry.
    """

    def __init__(self, volumes: Sequence[np.ndarray]) -> None:
        self.volumes = [(volume / np.percentile(volume, 99.9)).clip(0).astype(np.float16) for volume in volumes]
        tissue = np.array([(volume > TISSUE_LEVEL).sum() for volume in self.volumes])
        self.shares = tissue / tissue.sum()

    def batch(self, count: int, size: int, rng: np.random.Generator) -> torch.Tensor:
        """(count, 1, size, size, size) patches whose intensities span about 0 to 1."""
        return torch.from_numpy(np.stack([_augment(self._cut(size, rng), rng) for _ in range(count)]))[:, None]

    def _cut(self, size: int, rng: np.random.Generator) -> np.ndarray:
        while True:
            volume = self.volumes[rng.choice(len(self.volumes), p=self.shares)]
            corner = [rng.integers(max(n - size, 0) + 1) for n in volume.shape]
            patch = volume[tuple(slice(c, c + size) for c in corner)].astype(np.float32)
            if rng.random() < 0.03 + 2 * (patch > TISSUE_LEVEL).mean():
                return np.pad(patch, [(0, size - n) for n in patch.shape], mode="symmetric")


def _augment(patch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    patch = np.flip(patch.transpose(rng.permutation(3)), tuple(np.flatnonzero(rng.random(3) < 0.5)))
    if rng.random() < 0.25:
        patch = ndimage.gaussian_filter(patch, rng.uniform(0.3, 0.6))
    if rng.random() < 0.3:
        # Many scans have their background set to zero.
        patch = (patch - rng.uniform(0, 0.06)).clip(0)
    return (rng.uniform(0.7, 1.2) * patch ** rng.uniform(0.8, 1.4)).astype(np.float32)
