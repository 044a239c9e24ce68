"""The American Heart Association's segments (Cerqueira et al., Circulation 2002), without the apical cap.

Angles are those of the bull's-eye: counter-clockwise as seen from the apex, with the anterior wall at 90°.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from .curves import facing, unit
from .long_axis import LongAxisWall
from .wall import Wall

LEVELS = ("basal", "mid", "apical")
INSERTION_DEG = 120.0
"""Where the right ventricle joins the anterior wall."""
SHORTEST_VENTRICLE_MM = 25.0
"""Slices that span less cannot reach from base to apex."""
USUAL_APEX_LPS = np.array([1.0, -1.0, -1.1])
USUAL_ANTERIOR_WALL_LPS = np.array([0.0, -1.0, 1.0])


class Segment(NamedTuple):
    aha: int
    name: str
    level: str
    start_deg: float
    width_deg: float


_SIXTHS = ("anterior", "anteroseptal", "inferoseptal", "inferior", "inferolateral", "anterolateral")
_QUARTERS = ("anterior", "septal", "inferior", "lateral")
SEGMENTS = (
    *(Segment(1 + n, f"basal {name}", "basal", 60 + 60 * n, 60) for n, name in enumerate(_SIXTHS)),
    *(Segment(7 + n, f"mid {name}", "mid", 60 + 60 * n, 60) for n, name in enumerate(_SIXTHS)),
    *(Segment(13 + n, f"apical {name}", "apical", 45 + 90 * n, 90) for n, name in enumerate(_QUARTERS)),
)


def towards_apex(wall: Wall) -> np.ndarray:
    """The end at which a stack of slices narrows, or else the side on which a patient's apex usually is."""
    narrow_end = _narrow_end(wall)
    return facing(wall.rings[0].normal, USUAL_APEX_LPS) if narrow_end is None else narrow_end


def shows_apex(walls: Sequence[Wall | LongAxisWall]) -> bool:
    """Not if the walls are rings of one size that do not lie as a patient's would, as when a file lost its axes."""
    rings = tuple(ring for wall in walls if isinstance(wall, Wall) for ring in wall.rings)
    if any(isinstance(wall, LongAxisWall) for wall in walls) or _narrow_end(Wall(rings)) is not None:
        return True
    return bool(abs(rings[0].normal @ unit(USUAL_APEX_LPS)) > np.cos(np.radians(45)))


def _narrow_end(wall: Wall) -> np.ndarray | None:
    normal = wall.rings[0].normal
    by_height = sorted(wall.rings, key=lambda ring: ring.centre_mm @ normal)
    low, high = (np.linalg.norm(r.epicardium_mm - r.centre_mm, axis=1).mean() for r in (by_height[0], by_height[-1]))
    return np.sign(low - high) * normal if abs(low - high) > 0.15 * max(low, high) else None


def apex_direction(walls: Sequence[Wall | LongAxisWall]) -> np.ndarray:
    """Across the short-axis planes, where there are any. A long-axis wall shows which way."""
    rings = tuple(ring for wall in walls if isinstance(wall, Wall) for ring in wall.rings)
    seen = [wall.towards_apex for wall in walls if isinstance(wall, LongAxisWall)]
    if not rings:
        return unit(np.mean(seen, 0))
    apex = towards_apex(Wall(rings))
    return facing(apex, np.mean(seen, 0)) if seen else apex


def bullseye_axes(wall: Wall, apex: np.ndarray, insertion_mm: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The directions at 0° and 90°."""
    if insertion_mm is None:
        return usual_axes(apex)
    insertion_mm = np.asarray(insertion_mm, float).reshape(3)
    ring = min(wall.rings, key=lambda ring: abs((ring.centre_mm - insertion_mm) @ apex))
    if not np.linalg.norm(np.cross(insertion_mm - ring.centre_mm, apex)) > 1:
        raise InputError("The insertion point lies in the middle of the cavity. Put it on the outer wall.")
    return axes_with(insertion_mm - ring.centre_mm, INSERTION_DEG, apex)


def usual_axes(apex: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_across = np.linalg.norm(np.cross(USUAL_ANTERIOR_WALL_LPS, apex)) >= 0.1
    return axes_with(USUAL_ANTERIOR_WALL_LPS if is_across else np.array([0.0, 0.0, 1.0]), 90.0, apex)


def axes_with(known: np.ndarray, angle_deg: float, apex: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The directions at 0° and 90°, if `known` is at `angle_deg`."""
    quarter_on = np.cross(apex, known)
    quarter_on /= np.linalg.norm(quarter_on)
    right = np.cos(np.radians(angle_deg)) * np.cross(quarter_on, apex) - np.sin(np.radians(angle_deg)) * quarter_on
    return right, np.cross(apex, right)


def segment_at(level: str, angle_deg: float) -> int:
    return next(s.aha for s in SEGMENTS if s.level == level and (angle_deg - s.start_deg + 720) % 360 < s.width_deg)


def level_at(share_from_base: float) -> str:
    return LEVELS[int(np.clip(3 * share_from_base, 0, 2))]


def levels_of(wall: Wall, apex: np.ndarray, notes: list[str]) -> list[str]:
    heights = np.array([ring.centre_mm @ apex for ring in wall.rings])
    if np.ptp(heights) < SHORTEST_VENTRICLE_MM:
        notes.append("No level was given, so the wall is taken to be mid-ventricular.")
        return ["mid"] * len(heights)
    notes.append("The slices are taken to reach from base to apex, and are divided into thirds.")
    # Of 4, 7 or 10 even slices, two lie on a border between thirds. The margin keeps rounding from placing them.
    return [level_at((height - heights.min() + 0.5) / (np.ptp(heights) + 1)) for height in heights]
