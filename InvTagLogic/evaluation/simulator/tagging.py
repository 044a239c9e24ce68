"""The magnetisation that tagging pulses leave, and how it fades."""

from __future__ import annotations

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import ndimage

from .body import Snapshot
from .settings import CaseSettings
from .view import turn_about


def spamm_profile(angle: np.ndarray, flip_deg: float, order: int) -> np.ndarray:
    """Longitudinal magnetisation after binomial SPAMM pulses. It is 1 at angle 0 and cos(flip) at angle pi."""
    if order == 1:
        depth = np.sin(np.radians(flip_deg) / 2) ** 2
        return depth * np.cos(angle) + 1 - depth
    table = np.linspace(0, 2 * np.pi, 1024, endpoint=False)
    spins = np.outer([0, 0, 1.0], np.ones_like(table))
    for pulse in range(order + 1):
        spins = turn_about(np.array([1.0, 0, 0]), flip_deg * comb(order, pulse) / 2**order) @ spins
        dephased = (spins[0] + 1j * spins[1]) * np.exp(1j * (table + np.pi))
        spins[0], spins[1] = dephased.real, dephased.imag
    return np.interp(angle, table, spins[2], period=2 * np.pi)


@dataclass(frozen=True, eq=False)
class Tag:
    direction: np.ndarray
    spacing_mm: float
    phase: float
    bend_mm: np.ndarray | None

    def angle(self, start: np.ndarray) -> np.ndarray:
        across = sum(float(part) * along for part, along in zip(self.direction, start, strict=True))
        if self.bend_mm is not None:
            across = across + ndimage.map_coordinates(self.bend_mm, start, order=1, mode="nearest")
        return np.asarray(2 * np.pi * across / self.spacing_mm + self.phase)


def magnetisation(
    tags: list[Tag], complementary: bool, snapshot: Snapshot, start: np.ndarray, time: float, settings: CaseSettings
) -> np.ndarray:
    """Relative to the untagged tissue, for voxels whose tissue began at the points `start`."""
    angles = [tag.angle(start) for tag in tags]
    # On a scanner, bright tissue has the shorter T1 and loses its tags sooner.
    rate = 0.5 + snapshot.cine.clip(0, 1) if settings.scanner else 1.0
    contrast = snapshot.tagged_share * settings.fade ** (time * rate)

    def faded(first_shift: float) -> np.ndarray:
        shifted = [angles[0] + first_shift, *angles[1:]]
        pattern = np.prod([spamm_profile(a, settings.tag_flip, settings.spamm_order) for a in shifted], axis=0)
        return contrast * pattern + settings.steady * (1 - contrast)

    if settings.cspamm in ("subtracted", "signed"):
        return (faded(0.0) - faded(np.pi)) / 2
    return faded(np.pi if complementary else 0.0)
