"""Bodies whose shape and motion have closed forms. All are centred on the origin of patient space."""

from __future__ import annotations

from typing import Any

import numpy as np

from .body import Snapshot, soft_step
from .settings import CaseSettings
from .view import View, turn_about


class _Centred:
    def __init__(self, settings: CaseSettings) -> None:
        self.settings = settings
        self.origin_lps = -(np.array(settings.size) - 1) / 2

    def positions_lps(self, view: View) -> np.ndarray:
        return view.points()[::-1] + self.origin_lps[:, None, None, None]


class GelCylinder(_Centred):
    """A uniform cylinder along z that turns rigidly."""

    def snapshot(self, travel: float, view: View) -> Snapshot:
        now = self.positions_lps(view)
        turn = turn_about(np.array(self.settings.rotation_axis), self.settings.rotation * travel)
        start = np.tensordot(turn.T, now, 1)
        radius_mm, half_length_mm = 0.38 * min(self.settings.size[:2]), 0.38 * self.settings.size[2]
        gel = soft_step(radius_mm - np.hypot(start[0], start[1])) * soft_step(half_length_mm - np.abs(start[2]))
        return Snapshot((0.8 * gel).astype(np.float32), (start - now)[::-1].astype(np.float32))

    def facts(self, travels: list[float]) -> dict[str, Any]:
        return {"rotation_deg": [self.settings.rotation * travel for travel in travels]}


class Ventricle(_Centred):
    """A tapered left ventricle along z whose wall keeps its volume as it contracts, shortens and twists.

    A wall point at radius R and height Z goes to z = stretch * Z - descent and r^2 = endo^2 + (R^2 - Endo^2) / stretch.
    It stays against a still chest wall and slides along it. Blood carries tags in the first frame only.
    """

    ENDO_MM, EPI_MM = 24.0, 33.0
    TAPER_PER_MM = 0.004
    CAVITY_SHRINK, SHORTENING = 0.35, 0.12
    DESCENT_MM, SLIDE_MM = 5.0, 3.0
    TWIST_DEG, TWIST_DEG_PER_MM = 6.0, -0.15
    MUSCLE, BLOOD, FAT, LIVER, LUNG = 0.55, 0.8, 1.0, 0.45, 0.04

    def _width(self, height_mm: Any) -> Any:
        return np.clip(1 + self.TAPER_PER_MM * height_mm, 0.5, 1.1)

    def _stretch(self, travel: float) -> float:
        return 1 - self.SHORTENING * travel

    def _radius(self, start_radius_mm: Any, height_mm: Any, travel: float) -> Any:
        endo = self.ENDO_MM * self._width(height_mm)
        ring = (start_radius_mm**2 - endo**2) / self._stretch(travel)
        return np.sqrt((endo * (1 - self.CAVITY_SHRINK * travel)) ** 2 + ring)

    def snapshot(self, travel: float, view: View) -> Snapshot:
        x, y, z = now = self.positions_lps(view)
        height = (z + self.DESCENT_MM * travel) / self._stretch(travel)
        start_endo, start_epi = self.ENDO_MM * self._width(height), self.EPI_MM * self._width(height)
        endo, epi = self._radius(start_endo, height, travel), self._radius(start_epi, height, travel)
        centre = self.SLIDE_MM * travel + 1j * (self._radius(self.EPI_MM, 0.0, travel) - self.EPI_MM)
        arm = x + 1j * y - centre
        radius = np.abs(arm)
        in_wall = np.sqrt(start_endo**2 + self._stretch(travel) * (radius**2 - endo**2).clip(0))
        start_radius = np.where(radius < endo, radius * start_endo / endo, in_wall)
        twist = np.radians(self.TWIST_DEG + self.TWIST_DEG_PER_MM * height) * travel
        start = start_radius * np.exp(1j * (np.angle(arm) - twist))
        yielded = self._yielded(arm, radius - epi, (start_epi - epi) * np.exp(1j * np.angle(arm)) - centre)
        outside = np.stack([yielded.real, yielded.imag, 0 * z])
        displacement = np.where(radius < epi + 0.5, np.stack([start.real, start.imag, height]) - now, outside)

        heart, cavity = soft_step(epi - radius), soft_step(endo - radius)
        tissue, untagged = self._surroundings(x + yielded.real, y + yielded.imag)
        tagged = self.MUSCLE * (heart - cavity) + (1 - heart) * tissue
        cine = tagged + self.BLOOD * (cavity + (1 - heart) * untagged)
        share = tagged / cine if travel else 1.0
        return Snapshot(cine.astype(np.float32), displacement[::-1].astype(np.float32), share, heart - cavity)

    def _yielded(self, arm: np.ndarray, distance_mm: np.ndarray, retreat_mm: np.ndarray) -> np.ndarray:
        """The way back for tissue outside the heart, as x + iy, where the epicardium's own is `retreat_mm`."""
        return np.zeros_like(arm)

    def _surroundings(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The intensity of the still tissue, and the share of each voxel that is the right ventricle's blood."""
        depth_mm = -y - self.EPI_MM
        chest = soft_step(depth_mm)
        blood = (1 - chest) * soft_step(26 - np.hypot(x + 28, (y + 6) * 0.9))
        liver = soft_step(y - self.EPI_MM - 3 - 0.3 * x)
        layers = self.MUSCLE + (self.FAT - self.MUSCLE) * soft_step(depth_mm - 12)
        inner = self.LUNG + (self.LIVER - self.LUNG) * liver
        return chest * layers * soft_step(22 - depth_mm) + (1 - chest - blood) * inner + 1e-6, blood

    def contours(self, heights_mm: np.ndarray) -> list[dict[str, Any]]:
        """The wall's two edges in the first frame, as closed polygons in LPS."""
        angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)

        def ring(radius_mm: float, height_mm: float) -> list[list[float]]:
            radius_mm *= self._width(height_mm)
            return [[radius_mm * np.cos(a), radius_mm * np.sin(a), height_mm] for a in angles]

        return [
            {"endocardium_lps": ring(self.ENDO_MM, height), "epicardium_lps": ring(self.EPI_MM, height)}
            for height in heights_mm.tolist()
        ]

    def facts(self, travels: list[float]) -> dict[str, Any]:
        """Green-Lagrange strain and rotation of the mid-wall ring that starts at z = 0."""
        middle_mm = (self.ENDO_MM + self.EPI_MM) / 2
        around = [float(self._radius(middle_mm, 0.0, travel)) / middle_mm for travel in travels]
        across = [1 / (ratio * self._stretch(travel)) for ratio, travel in zip(around, travels, strict=True)]
        return {
            "midwall_circumferential_strain": [(ratio**2 - 1) / 2 for ratio in around],
            "midwall_radial_strain": [(ratio**2 - 1) / 2 for ratio in across],
            "midwall_rotation_deg": [self.TWIST_DEG * travel for travel in travels],
        }


class Apex(Ventricle):
    """A thick wall near the apex, which twists strongly and all but closes its cavity.

    The liver hugs half of it and fat the rest. They follow its surface in and out, and it slides beneath them.
    """

    ENDO_MM, EPI_MM = 12.0, 24.0
    CAVITY_SHRINK, SLIDE_MM, TWIST_DEG = 0.6, 4.0, 12.0
    YIELDING_MM = 12.0

    def _yielded(self, arm: np.ndarray, distance_mm: np.ndarray, retreat_mm: np.ndarray) -> np.ndarray:
        outwards = np.exp(1j * np.angle(arm))
        return (retreat_mm / outwards).real * outwards * np.exp(-distance_mm.clip(0) / self.YIELDING_MM)

    def _surroundings(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        liver = soft_step(-y - 0.45 * self.EPI_MM)
        blood = (1 - liver) * soft_step(17 - np.hypot(x + 23, y + 2))
        fat = (1 - liver - blood) * soft_step(self.EPI_MM + 4 - np.hypot(x, y))
        # Fat recovers quickly, so half of it counts as untagged.
        tissue = 1.1 * self.MUSCLE * liver + self.FAT * fat / 2 + self.LUNG * (1 - liver - blood - fat)
        return tissue + 1e-6, blood + self.FAT * fat / 2 / self.BLOOD
