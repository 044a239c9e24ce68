"""Where tags last through systole, and how that tissue deforms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .cut import Cut, spread

STEP_MM = 2.0
STILL_STRAIN = 0.03
"""Tissue that does not contract shows as much by chance."""
WALL_TRAVEL_MM = 4.0
"""Tissue that has moved less counts less. Once its tags fade, a whole chest's noise would outweigh the wall."""


@dataclass(frozen=True, eq=False)
class Systole:
    """Maps of frame 0 on a lattice of `STEP_MM`."""

    end: int
    tagged: np.ndarray
    """The mean confidence over late systole, by when blood has lost its tags."""
    cauchy_green: np.ndarray
    """xx, xy and yy of FᵀF, in late systole."""

    @staticmethod
    def of(cut: Cut) -> Systole:
        coarse = cut.lattice(2 * STEP_MM)
        work = []
        for frame in range(len(cut.result.cine)):
            now = cut.moved(coarse, frame)
            xx, xy, yy = _cauchy_green(now, 2 * STEP_MM)
            least = np.sqrt(np.maximum((xx + yy) / 2 - np.hypot((xx - yy) / 2, xy), 0))
            confidence = cut.confidence(now, frame)
            # Against the confidence of the best tissue, so that fading does not bring the peak forward.
            confidence /= max(np.percentile(confidence, 95), 0.3)
            travel = (np.linalg.norm(now - coarse, axis=-1) / WALL_TRAVEL_MM).clip(0, 1)
            work.append(((confidence * travel) ** 2 * np.clip(1 - least - STILL_STRAIN, 0, 0.3)).sum())
        end = max(1, int(np.argmax(work)))
        points, frames = cut.lattice(STEP_MM), spread(max(1, 0.5 * end), end, 4)
        moved = [cut.moved(points, frame) for frame in frames]
        tagged = np.mean([cut.confidence(now, frame) for now, frame in zip(moved, frames, strict=True)], 0)
        return Systole(end, tagged, np.mean([_cauchy_green(now, STEP_MM) for now in moved[-2:]], 0))

    def tagged_at(self, points: np.ndarray) -> np.ndarray:
        return _sample(self.tagged, points)

    def shortening(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """1 - L / L₀ along unit directions."""
        xx, xy, yy = (_sample(part, points, "nearest") for part in self.cauchy_green)
        x, y = np.moveaxis(directions, -1, 0)
        return 1 - np.sqrt(np.maximum(xx * x * x + 2 * xy * x * y + yy * y * y, 0))


def _cauchy_green(now: np.ndarray, step_mm: float) -> np.ndarray:
    along_x, along_y = np.gradient(now, step_mm, axis=(0, 1))
    return np.array([(along_x**2).sum(-1), (along_x * along_y).sum(-1), (along_y**2).sum(-1)])


def _sample(image: np.ndarray, points: np.ndarray, mode: str = "grid-constant") -> np.ndarray:
    return ndimage.map_coordinates(image, np.moveaxis(points, -1, 0) / STEP_MM, order=1, mode=mode)
