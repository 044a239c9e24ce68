"""Circumferential and radial Green-Lagrange strain and rotation, for the whole wall and per AHA segment.

Angles are those of the bull's-eye: counter-clockwise as seen from the apex, with the anterior wall at 90°.
The segments are those of Cerqueira et al., Circulation 2002, without the apical cap.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.result import Result
from ..tissue import in_view
from ..verdicts import verdict_of
from .wall import Ring, Wall

LEVELS = ("basal", "mid", "apical")
SPOKES, LAYERS = 72, 7
ANGLES_DEG = (np.arange(SPOKES) + 0.5) * 360 / SPOKES
INSERTION_DEG = 120.0
"""Where the right ventricle joins the anterior wall."""
STEP_MM = 0.5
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
CARDIAC_MEASURES = {
    "circumferential": "Circumferential strain",
    "midwall_circumferential": "Mid-wall circumferential strain",
    "radial": "Radial strain",
    "rotation_deg": "Rotation (°)",
}


class CardiacRow(NamedTuple):
    segment: str
    aha: int
    """0 for the whole wall."""
    frame: int
    time_ms: float | None
    circumferential: float
    midwall_circumferential: float
    radial: float
    rotation_deg: float
    verdict: str


@dataclass(frozen=True)
class CardiacStrain:
    rows: list[CardiacRow]
    notes: list[str]

    @property
    def peak_frame(self) -> int:
        """End-systole: where the whole wall is shortest."""
        return min((row for row in self.rows if row.aha == 0), key=lambda row: row.circumferential).frame


def cardiac_strain(
    result: Result, wall: Wall, rv_insertion_mm: np.ndarray | None = None, level: str | None = None
) -> CardiacStrain:
    """`rv_insertion_mm` is the right ventricle's anterior insertion in LPS. `level` applies to every slice."""
    if level not in (None, *LEVELS):
        raise InputError(f"There is no level {level!r}. Choose one of {', '.join(LEVELS)}.")
    notes = list(wall.notes)
    apex = _towards_apex(wall)
    right, up = _bullseye_axes(wall, apex, rv_insertion_mm)
    if rv_insertion_mm is None:
        notes.append("No right ventricular insertion was given, so the segments are placed for a typical heart.")
    levels = [level] * len(wall.rings) if level else _levels(wall, apex, notes)

    laid_out = [_lay_out(ring, right, up) for ring in wall.rings]
    points, tangents, areas = (np.stack(parts) for parts in zip(*laid_out, strict=True))
    if not in_view(result.from_reference[0].grid, points).all():
        raise InputError("The wall lies partly outside the result. Draw it on this result's first frame.")
    steps = STEP_MM * np.stack([tangents, np.cross(tangents, apex)])
    probes = np.concatenate([points[None], points + steps, points - steps])
    tracks = result.track(probes.reshape(-1, 3)).reshape(-1, *probes.shape)

    # Each is (frames, slices, spokes, layers).
    stretch_squared = ((tracks[:, 1:3] - tracks[:, 3:5]) ** 2).sum(-1) / (2 * STEP_MM) ** 2
    circumferential, radial = np.moveaxis((stretch_squared - 1) / 2, 1, 0)
    in_plane = tracks[:, 0] @ (right + 1j * up)
    spokes = in_plane - (in_plane * areas).sum((2, 3), keepdims=True) / areas.sum((1, 2), keepdims=True)
    rotation = np.degrees(np.unwrap(np.angle(spokes / spokes[0]), axis=0))

    parts = [("global", 0, areas)]
    for segment in SEGMENTS:
        in_level = np.array(levels) == segment.level
        in_sector = (ANGLES_DEG - segment.start_deg) % 360 < segment.width_deg
        if in_level.any():
            parts.append((segment.name, segment.aha, areas * in_level[:, None, None] * in_sector[:, None]))
    times_ms, midwall = result.info.get("frame_times_ms"), np.arange(LAYERS) == LAYERS // 2
    rows = [
        CardiacRow(
            name,
            aha,
            frame,
            times_ms[frame] if times_ms else None,
            float(np.average(circumferential[frame], weights=weights)),
            float(np.average(circumferential[frame], weights=weights * midwall)),
            float(np.average(radial[frame], weights=weights)),
            float(np.average(rotation[frame], weights=weights)),
            verdict_of(result.info, frame),
        )
        for name, aha, weights in parts
        for frame in range(len(tracks))
    ]
    return CardiacStrain(rows, notes)


def _towards_apex(wall: Wall) -> np.ndarray:
    """The end at which a stack of slices narrows, or else the side on which a patient's apex usually is."""
    normal = wall.rings[0].normal
    by_height = sorted(wall.rings, key=lambda ring: ring.centre_mm @ normal)
    low, high = (np.linalg.norm(r.epicardium_mm - r.centre_mm, axis=1).mean() for r in (by_height[0], by_height[-1]))
    narrows = abs(low - high) > 0.15 * max(low, high)
    return normal if (low > high if narrows else normal @ USUAL_APEX_LPS >= 0) else -normal


def _bullseye_axes(wall: Wall, apex: np.ndarray, insertion_mm: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The directions at 0° and 90°."""
    if insertion_mm is None:
        known, angle_deg = USUAL_ANTERIOR_WALL_LPS, 90.0
        if np.linalg.norm(np.cross(known, apex)) < 0.1:
            known = np.array([0.0, 0.0, 1.0])
    else:
        insertion_mm = np.asarray(insertion_mm, float).reshape(3)
        ring = min(wall.rings, key=lambda ring: abs((ring.centre_mm - insertion_mm) @ apex))
        known, angle_deg = insertion_mm - ring.centre_mm, INSERTION_DEG
        if not np.linalg.norm(np.cross(known, apex)) > 1:
            raise InputError("The insertion point lies in the middle of the cavity. Put it on the outer wall.")
    quarter_on = np.cross(apex, known)
    quarter_on /= np.linalg.norm(quarter_on)
    right = np.cos(np.radians(angle_deg)) * np.cross(quarter_on, apex) - np.sin(np.radians(angle_deg)) * quarter_on
    return right, np.cross(apex, right)


def _levels(wall: Wall, apex: np.ndarray, notes: list[str]) -> list[str]:
    heights = np.array([ring.centre_mm @ apex for ring in wall.rings])
    if np.ptp(heights) < SHORTEST_VENTRICLE_MM:
        notes.append("No level was given, so the wall is taken to be mid-ventricular.")
        return ["mid"] * len(heights)
    notes.append("The slices are taken to reach from base to apex, and are divided into thirds.")
    return [LEVELS[min(2, int(3 * (height - heights.min()) / np.ptp(heights)))] for height in heights]


def _lay_out(ring: Ring, right: np.ndarray, up: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points across the wall (spokes, layers, 3), their layer's unit tangent, and the area that each stands for."""
    angles = np.radians(ANGLES_DEG)
    inner, outer = ring.radii_mm(right, up, angles)
    radii = inner[:, None] + np.outer(outer - inner, (np.arange(LAYERS) + 0.5) / LAYERS)
    outwards = np.outer(np.cos(angles), right) + np.outer(np.sin(angles), up)
    points = ring.centre_mm + radii[..., None] * outwards[:, None]
    tangents = np.roll(points, -1, 0) - np.roll(points, 1, 0)
    return points, tangents / np.linalg.norm(tangents, axis=-1, keepdims=True), radii * (outer - inner)[:, None]
