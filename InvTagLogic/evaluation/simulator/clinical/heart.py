"""Two ventricles that slide in a still chest."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import ndimage

from .tissue import Tissue, shifted, transformed

SYSTOLE_MS = 330.0
BASE_MM = 88.0
EQUATOR_MM = 70.0


def _ramp(time_ms: float, start_ms: float, end_ms: float) -> float:
    return float(1 - np.cos(np.pi * np.clip((time_ms - start_ms) / (end_ms - start_ms), 0, 1))) / 2


def contraction(time_ms: float) -> float:
    """From 0 at rest to 1 at end-systole, and back by early filling and then the atrium's kick."""
    return _ramp(time_ms, 0, SYSTOLE_MS) - 0.8 * _ramp(time_ms, 360, 560) - 0.2 * _ramp(time_ms, 720, 900)


class Heart:
    """The left ventricle is a prolate spheroid whose wall keeps its volume as it shortens, twists and thickens.

    In the heart's own frame the apex is at z = 0, the base at `BASE_MM`, the right ventricle towards -x and the
    anterior wall towards -y. `effort` scales the motion, since no two breath-holds beat alike.
    """

    def __init__(self, rng: np.random.Generator, weak_sector: bool = False, thin_atrium: bool = False) -> None:
        to_base = np.array([-0.6, 0.55, 0.58]) + 0.08 * rng.normal(size=3)
        to_base /= np.linalg.norm(to_base)
        lateral = np.array([0.7, 0.7, 0.0]) - to_base * (to_base @ [0.7, 0.7, 0.0])
        lateral /= np.linalg.norm(lateral)
        self.axes = np.stack([lateral, np.cross(to_base, lateral), to_base], 1)
        self.apex_mm = np.array([55.0, -45.0, -30.0])
        self.cavity_mm, self.wall_mm = rng.uniform(22, 26), rng.uniform(8, 10.5)
        self.squeeze, self.shortening = rng.uniform(0.3, 0.38), rng.uniform(0.13, 0.17)
        self.twist_deg = rng.uniform(9, 15)
        self.weakness, self.weak_rad = 0.85 * weak_sector, rng.uniform(-np.pi, np.pi)
        self.thin_atrium = thin_atrium
        self._texture = ndimage.gaussian_filter(rng.normal(size=(48, 48, 48)), 1.0, mode="wrap").astype(np.float32)
        self._texture /= self._texture.std()

    def local(self, points: np.ndarray) -> np.ndarray:
        return transformed(self.axes.T, shifted(-self.apex_mm, points))

    def placed(self, local: np.ndarray) -> np.ndarray:
        return shifted(self.apex_mm, transformed(self.axes, local))

    def radius_squared(self, z: np.ndarray, depth: float) -> np.ndarray:
        """Of a layer of the wall at rest, from `depth` 0 at the endocardium to 1 at the epicardium."""
        length_mm = EQUATOR_MM - (1 - depth) * 0.7 * self.wall_mm
        return (self.cavity_mm + depth * self.wall_mm) ** 2 * (1 - ((z - EQUATOR_MM) / length_mm) ** 2)

    def _turn_rad(self, z: np.ndarray, phase: float) -> np.ndarray:
        return -float(np.radians(self.twist_deg)) * phase * (0.7 - z / BASE_MM)

    def _cavity_share(self, phase: float, angle: np.ndarray) -> np.ndarray:
        weak = self.weakness * np.exp(2.5 * (np.cos(angle - self.weak_rad) - 1))
        return (1 - self.squeeze * phase * (1 - weak)) ** 2

    def forward(self, start: np.ndarray, time_ms: float) -> np.ndarray:
        x, y, z = self.local(start)
        phase, inner = contraction(time_ms), self.radius_squared(z, 0).clip(0)
        stretch, angle = 1 - self.shortening * phase, np.arctan2(y, x)
        radius = np.sqrt((inner * self._cavity_share(phase, angle) + (x**2 + y**2 - inner) / stretch).clip(0))
        angle = angle + self._turn_rad(z, phase)
        return self.placed(np.stack([radius * np.cos(angle), radius * np.sin(angle), z * stretch]))

    def back(self, points: np.ndarray, time_ms: float, effort: float = 1.0) -> np.ndarray:
        x, y, z = self.local(points)
        phase = effort * contraction(time_ms)
        stretch = 1 - self.shortening * phase
        z = z / stretch
        inner, angle = self.radius_squared(z, 0).clip(0), np.arctan2(y, x) - self._turn_rad(z, phase)
        radius = np.sqrt((inner + stretch * (x**2 + y**2 - inner * self._cavity_share(phase, angle))).clip(0))
        return self.placed(np.stack([radius * np.cos(angle), radius * np.sin(angle), z]).astype(np.float32))

    def in_layer(self, start: np.ndarray, inner: float, outer: float) -> np.ndarray:
        x, y, z = self.local(start)
        squared = x**2 + y**2
        return (squared >= self.radius_squared(z, inner)) & (squared < self.radius_squared(z, outer)) & (z < BASE_MM)

    def is_still(self, points: np.ndarray) -> np.ndarray:
        """Bright tissue well away from the heart."""
        is_far = np.linalg.norm(shifted(-self.placed(np.array([-10.0, 0, 50])), points), axis=0) > 85
        return is_far & (self.tissue(points, 0, 1).density > 0.5)

    def tissue(self, points: np.ndarray, time_ms: float, effort: float) -> Tissue:
        start = self.back(points, time_ms, effort)
        x, y, z = self.local(start)
        squared = x**2 + y**2
        right = np.sqrt(((x + 22) / 44) ** 2 + (y / 40) ** 2 + ((z - 72) / 60) ** 2)
        left = squared < self.radius_squared(z, 1)
        is_blood = (squared < self.radius_squared(z, 0)) | (~left & (right < 0.91))
        if self.thin_atrium:
            is_blood |= (z > BASE_MM) & (squared < self.radius_squared(z, 0.8))
        is_heart = left | (right < 1) | (self.in_layer(start, 1, 1.35) & (y < -0.3 * np.abs(x)))
        is_muscle = ~is_blood & (left | (right < 1))
        grain = ndimage.map_coordinates(self._texture, points / 5, order=1, mode="grid-wrap")
        chest = np.hypot(points[0] / 165, (points[1] - 25) / 118)
        is_liver = points[2] < -48 - 0.12 * points[0] + 0.002 * (points[0] ** 2 + points[1] ** 2)
        is_fat = np.where(is_heart, ~is_blood & ~is_muscle, (chest < 1) & (chest + 0.012 * grain > 0.92))
        # Fat, myocardium, blood, air, chest wall and liver. The rest is lung.
        kinds = [is_fat, is_muscle, is_heart, chest > 1, chest > 0.8, is_liver]
        densities = [1.25, 0.8, 0.9, 0, 0.7 + 0.1 * grain, 0.7 + 0.06 * grain]
        density = np.select(kinds, densities, 0.06 + 0.03 * grain.clip(0) ** 2).astype(np.float32)
        t1_ms = np.select(kinds, [280, 950, 1500, 1000, 900, 600], 1200).astype(np.float32)
        return Tissue(np.where(is_heart, start, points), density, t1_ms, is_fat, is_heart & is_blood)

    def facts(self) -> dict[str, Any]:
        weak = self.axes @ [np.cos(self.weak_rad), np.sin(self.weak_rad), 0]
        return {
            "apex_lps": self.apex_mm.tolist(),
            "to_base_lps": self.axes[:, 2].tolist(),
            "to_right_ventricle_lps": (-self.axes[:, 0]).tolist(),
            "to_weak_sector_lps": weak.tolist() if self.weakness else None,
        }
