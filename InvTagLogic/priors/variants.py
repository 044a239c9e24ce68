"""Anatomy that the training volumes may lack: other voxel sizes, contrasts and grain, and lesions."""

from __future__ import annotations

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..physics.matrices import spline_matrix
from ..physics.separable import Separable
from .ellipsoids import filled_share
from .patches import TISSUE_LEVEL

LESION_RADII_MM = (1.0, 4.0)
BRIGHTEST = 1.25
"""The solver scales the scans so that little anatomy is brighter."""


def varied(block: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """A variant of a cube of anatomy on the CPU, and 1 in and beside its lesions."""
    for change, chance in ((_other_contrast, 0.2), (_enlarged, 0.45), (_grainy, 0.3)):
        if rng.random() < chance:
            block = change(block, rng)
    planted = _with_lesions(block, rng) if rng.random() < 0.5 else block
    return planted.clamp(0, BRIGHTEST), torch.from_numpy(ndimage.binary_dilation((planted != block).numpy())).float()


def _other_contrast(block: Tensor, rng: np.random.Generator) -> Tensor:
    """Air stays dark. Tissues come out nearly alike, as by proton density, or in any other order."""
    levels = rng.uniform(0.55, 0.9) + rng.uniform(0.05, 0.3) * rng.uniform(-1, 1, 3)
    return torch.from_numpy(np.interp(block.numpy(), [0, 0.06, 0.3, 0.6, 1.0], [0, 0.06, *levels])).float()


def _with_lesions(block: Tensor, rng: np.random.Generator) -> Tensor:
    """A prior that had seen none would take them for errors of the fit."""
    voxels, reach = block.numpy().copy(), int(1.3 * LESION_RADII_MM[1]) + 1
    for centre in rng.uniform(reach, len(voxels) - reach, (rng.integers(6, 36), 3)):
        box = tuple(slice(int(at) - reach, int(at) + reach + 1) for at in centre)
        if voxels[box].mean() > 2 * TISSUE_LEVEL:
            radii_mm = np.exp(rng.uniform(*np.log(LESION_RADII_MM))) * rng.uniform(0.75, 1.3, 3)
            share = filled_share(np.mgrid[box].reshape(3, -1) - centre[:, None], radii_mm)
            # Some replace the tissue, and some let its texture show through.
            covered = voxels[box] if rng.random() < 0.5 else voxels[box].mean()
            voxels[box] += share.reshape(voxels[box].shape) * (rng.uniform(0, 1.1) - covered)
    return torch.from_numpy(voxels)


def _enlarged(block: Tensor, rng: np.random.Generator) -> Tensor:
    """The scans tell the network how sharp an anatomy is, so here a smooth one teaches no blur."""
    zooms = rng.uniform(0.9, 1.45, 3).clip(1)
    matrices = [spline_matrix(np.arange(n) / zoom, n) for n, zoom in zip(block.shape, zooms, strict=True)]
    return Separable(matrices, block.device)(block)


def _grainy(block: Tensor, rng: np.random.Generator) -> Tensor:
    """Texture that no prior can guess, so that the network learns to own up to it."""
    grain = torch.from_numpy(rng.standard_normal(block.shape, dtype=np.float32))
    return block + rng.uniform(0.01, 0.05) * grain * block.clamp(0, 0.6).sqrt()
