"""Whether a volume holds flowing blood. That loses its tags within a frame or two, while they fade alike in tissue."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ...physics.forward import SeriesModel
from ..scans import Scans
from .harmonics import TISSUE_AMPLITUDE, band, visible_order, wave_of

LEAST_KEPT_SHARE = 0.9
"""Of the tagged volume. Simulated heads keep all of it, and hearts three quarters."""
FRAMES = 2, 3
"""Both must show the loss, since one frame alone may be faded or strongly deformed."""
MOST_SIDE = 96


def loses_tags(scans: Scans, model: SeriesModel) -> bool:
    """By the volume that holds clear tags, against that frame's strongest. Neither fading nor motion changes it."""
    waves = np.array([wave_of(tag, model.grid) for tag in model.tags])
    # Along its lines a large scan can be thinned.
    steps = [
        1 if abs(k) > 0.1 else -(-n // MOST_SIDE) for k, n in zip(abs(waves).max(0), model.grid.shape, strict=True)
    ]

    def tagged_voxels(frame: int) -> float:
        voxels = scans.read(0, frame)[:: steps[0], :: steps[1], :: steps[2]].nan_to_num().cpu().numpy()
        wave = visible_order(voxels, model.tags, waves * steps) * waves[0] * steps
        amplitude = np.abs(fft.ifftn(band(fft.fftn(voxels), wave)))
        return float((amplitude > TISSUE_AMPLITUDE * np.percentile(amplitude, 99)).sum())

    if scans.frame_count <= max(FRAMES):
        return False
    least = LEAST_KEPT_SHARE * tagged_voxels(0)
    return all(tagged_voxels(frame) < least for frame in FRAMES)
