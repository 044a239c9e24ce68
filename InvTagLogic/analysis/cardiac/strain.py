"""Circumferential and radial Green-Lagrange strain and rotation, for the whole wall and per AHA segment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.result import Result
from ...moved import released_names
from ..tissue import in_view
from ..verdicts import verdict_of
from .segments import LEVELS, SEGMENTS, bullseye_axes, levels_of, towards_apex
from .wall import ANGLES_DEG, LAYERS, STEP_MM, Ring, Wall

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
    apex = towards_apex(wall)
    right, up = bullseye_axes(wall, apex, rv_insertion_mm)
    if rv_insertion_mm is None:
        notes.append("No right ventricular insertion was given, so the segments are placed for a typical heart.")
    levels = [level] * len(wall.rings) if level else levels_of(wall, apex, notes)
    return CardiacStrain(ring_rows(result, wall.rings, levels, right, up), notes)


def ring_rows(
    result: Result, rings: Sequence[Ring], levels: Sequence[str], right: np.ndarray, up: np.ndarray
) -> list[CardiacRow]:
    """`right` and `up` are the directions at 0° and 90°."""
    apex = np.cross(right, up)
    laid_out = [ring.points(right, up) for ring in rings]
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
    return [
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


__getattr__ = released_names(__name__)
