"""Profiles across the wall, in the tissue's own coordinates, and the edges in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .cut import Cut

STEP_MM = 0.5
EDGE_MM = 0.8
"""The σ at which slopes are taken."""


@dataclass(frozen=True, eq=False)
class Profiles:
    """Each is (frames, spokes, offsets)."""

    cine: np.ndarray
    confidence: np.ndarray

    @staticmethod
    def along(cut: Cut, points: np.ndarray, frames: Sequence[int], drift_mm: np.ndarray | None = None) -> Profiles:
        """`points` are (spokes, offsets, 2) in frame 0, outwards in steps of `STEP_MM`. The drift is per frame."""
        outwards = (points[:, 1:2] - points[:, :1]) / STEP_MM
        starts = [points if drift_mm is None else points + drift_mm[frame] * outwards for frame in frames]
        moved = [(cut.moved(start, frame), frame) for start, frame in zip(starts, frames, strict=True)]
        return Profiles(np.array([cut.cine(*at) for at in moved]), np.array([cut.confidence(*at) for at in moved]))


def slope(profiles: np.ndarray) -> np.ndarray:
    """Per mm outwards."""
    return ndimage.gaussian_filter1d(profiles, EDGE_MM / STEP_MM, -1, order=1, mode="nearest") / STEP_MM
