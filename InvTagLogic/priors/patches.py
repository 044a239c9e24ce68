"""Random training patches from a set of volumes."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from scipy import ndimage

from ..core.errors import InputError
from ..io.volumes import read_volume, volume_suffix

TISSUE_LEVEL = 0.1
SMALLEST_SIDE = 8


class PatchSource(Protocol):
    identity: str
    """Differs between sources that give different patches."""

    def batch(self, count: int, size: int, rng: np.random.Generator) -> torch.Tensor:
        """(count, 1, size, size, size) patches whose intensities span about 0 to 1."""


def folder_sources(folder: Path) -> tuple[PatchSource, PatchSource]:
    """For training, and for validation, which gets the first volume by name."""
    files = sorted(file for file in folder.glob("[!.]*") if volume_suffix(file))
    if len(files) < 2:
        raise InputError(
            f"{folder} is not a folder of two or more NIfTI, NRRD or MetaImage volumes. "
            "One is kept back for validation: check the path, or add more."
        )
    volumes = [_scaled_volume(file) for file in files]
    return VolumeSource(volumes[1:]), VolumeSource(volumes[:1])


def _scaled_volume(path: Path) -> np.ndarray:
    voxels = read_volume(path).voxels.T
    if voxels.ndim != 3 or min(voxels.shape) < SMALLEST_SIDE or np.iscomplexobj(voxels):
        raise InputError(
            f"{path} is not a 3D image of {SMALLEST_SIDE} or more voxels a side. Move it out of the folder."
        )
    voxels = voxels.astype(np.float32)
    if not np.isfinite(voxels).all() or (brightest := np.percentile(voxels, 99.9)) <= 0:
        raise InputError(f"{path} is blank, or has values that are not finite. Mend it, or move it out of the folder.")
    return (voxels / brightest).clip(0, 4).astype(np.float16)  # a hot voxel must not swamp the loss


class VolumeSource:
    """Draws augmented cubes, mostly of tissue.

    Voxels are taken as 1 mm whatever their size: resampling a coarse scan would teach that anatomy is blurry.
    """

    def __init__(self, volumes: Sequence[np.ndarray]) -> None:
        self.volumes = volumes
        self.identity = " ".join(hashlib.sha256(volume.tobytes()).hexdigest() for volume in volumes)
        tissue = np.array([(volume > TISSUE_LEVEL).sum() for volume in self.volumes])
        self.shares = tissue / tissue.sum()

    def batch(self, count: int, size: int, rng: np.random.Generator) -> torch.Tensor:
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
