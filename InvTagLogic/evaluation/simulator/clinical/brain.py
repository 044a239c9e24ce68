"""A real head that turns into a stop."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from ..head import NODE_MM, load_head, swirl
from ..view import turn_about
from .tissue import Tissue, shifted, transformed

SIZE = (192, 224, 192)
IMPACT_MS = 27.0
RING_DOWN_MS = 70.0


class TurningHead:
    """The skull is rigid, and the brain rings inside it with strains of a few percent."""

    def __init__(self, path: Path, rng: np.random.Generator) -> None:
        t1w = np.ascontiguousarray(load_head(path, SIZE, sitk.sitkLinear)[0].T)
        head = np.pad(ndimage.gaussian_filter(t1w, 1.5)[::2, ::2, ::2] > 0.08, 4)
        head = ndimage.binary_closing(head, iterations=4)[4:-4, 4:-4, 4:-4]
        head = np.stack([ndimage.binary_fill_holes(plane) for plane in head.T]).T
        head[:, :, :30] = False
        self._depth_mm = 2 * ndimage.distance_transform_edt(head).astype(np.float32) - 15
        in_brain = (self._depth_mm > 0).repeat(2, 0).repeat(2, 1).repeat(2, 2)
        level = t1w / np.percentile(t1w[in_brain], 85)
        # The scans are weighted by proton density at first, and by T1 only as they near the steady state.
        self._density = np.interp(level, [0.05, 0.35, 0.7, 1, 1.3], [0, 0.7, 0.85, 0.7, 0.95]).astype(np.float32)
        self._is_fat = ~in_brain & (level > 1.15)
        t1_ms = np.interp(level, [0.3, 0.7, 1], [3500, 1400, 850])
        self._t1_ms = np.where(self._is_fat, 380, t1_ms).astype(np.float32)
        taper = ndimage.gaussian_filter(np.clip(self._depth_mm[::2, ::2, ::2] / 25, 0, 1), 1.5)
        self._modes = [_mode(taper, rng) for _ in range(2)]

    def back(self, points: np.ndarray, time_ms: float, effort: float = 1.0) -> np.ndarray:
        in_skull, after_ms = transformed(_turn(effort * time_ms).T, points), max(time_ms - IMPACT_MS, 0)
        first, second = (np.exp(-after_ms / RING_DOWN_MS) * np.sin(after_ms / ms) for ms in (18, 11))
        field = effort * (0.85 * first * self._modes[0] + 0.25 * second * self._modes[1])
        at = _index(in_skull) / NODE_MM
        return in_skull - np.stack([ndimage.map_coordinates(part, at, np.float32, order=1) for part in field])

    def forward(self, start: np.ndarray, time_ms: float) -> np.ndarray:
        if time_ms > IMPACT_MS:
            raise ValueError("only the rigid turn before the impact has a closed form")
        return transformed(_turn(time_ms), start)

    def tissue(self, points: np.ndarray, time_ms: float, effort: float) -> Tissue:
        start = self.back(points, time_ms, effort)
        at = _index(start)
        density, t1_ms = (ndimage.map_coordinates(part, at, order=1) for part in (self._density, self._t1_ms))
        is_fat = ndimage.map_coordinates(self._is_fat, at, order=0)
        return Tissue(start, density, t1_ms.clip(300), is_fat, np.zeros_like(is_fat))

    def depth_mm(self, start: np.ndarray) -> np.ndarray:
        """How far inside the brain."""
        return ndimage.map_coordinates(self._depth_mm, _index(start) / 2, order=1, cval=-99)

    def facts(self) -> dict[str, Any]:
        return {"impact_ms": IMPACT_MS}


def _mode(taper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The curl of a potential that vanishes at the skull: a twist about z, and some swirl."""
    potential = swirl(taper.shape, 22, rng) * taper**2
    potential[2] += 2.5 * ndimage.gaussian_filter(taper**2, 3) * taper
    d = [np.gradient(part) for part in potential]
    curl = np.stack([d[2][1] - d[1][2], d[0][2] - d[2][0], d[1][0] - d[0][1]])
    return (curl / np.sqrt((curl**2).sum(0)[taper > 0.3].mean())).astype(np.float32)


def _turn(time_ms: float) -> np.ndarray:
    after_ms = max(time_ms - IMPACT_MS, 0)
    degrees = 0.17 * min(time_ms, IMPACT_MS) + 3 * np.exp(-after_ms / RING_DOWN_MS) * np.sin(after_ms / 18)
    return turn_about(np.array([0, 0, 1.0]), degrees)


def _index(points: np.ndarray) -> np.ndarray:
    return shifted(np.array(SIZE) / 2, points)
