"""heart.csv: a row for each plane, segment and frame."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..verdicts import verdict_of
from .numbers import Heart, segment_verdicts
from .planes import HeartPlane
from .sections import CIRCUMFERENTIAL, LONGITUDINAL, RADIAL, Section
from .segments import SEGMENTS
from .strain import CardiacRow, ring_rows
from .wall import Ring


class HeartRow(NamedTuple):
    segment: str
    aha: int
    frame: int
    time_ms: float | None
    circumferential: float
    midwall_circumferential: float
    radial: float
    rotation_deg: float
    verdict: str
    plane: str
    circumferential_percent: float
    radial_percent: float
    longitudinal_percent: float
    segment_verdict: str


def heart_rows(heart: Heart) -> list[HeartRow]:
    rows = []
    for plane in dict.fromkeys(one.plane for one in heart.sections):
        sections = heart.sections_in(plane)
        green = _green_rows(plane, sections)
        for aha in dict.fromkeys(row.aha for row in green):
            holding = [one for one in sections if one.spokes_of(aha).any()]
            curves = [
                np.mean([one.mean(one.percent[name], aha) for one in holding], 0)
                if name in holding[0].percent
                else np.full(len(plane.result.cine), np.nan)
                for name in (CIRCUMFERENTIAL, RADIAL, LONGITUDINAL)
            ]
            verdicts = segment_verdicts(holding, aha)
            for row in (row for row in green if row.aha == aha):
                circumferential, radial, longitudinal = (float(curve[row.frame]) for curve in curves)
                rows.append(HeartRow(*row, plane.name, circumferential, radial, longitudinal, verdicts[row.frame]))
    return rows


def _green_rows(plane: HeartPlane, sections: list[Section]) -> list[CardiacRow]:
    """Green-Lagrange strain and rotation, which only short axis has."""
    if sections[0].ring is not None:
        rings: list[Ring] = [one.ring for one in sections if one.ring]
        return ring_rows(plane.result, rings, [str(one.level) for one in sections], *sections[0].view_axes)
    info = plane.result.info
    times_ms = info.get("frame_times_ms") or [None] * len(plane.result.cine)
    parts = [("global", 0), *((segment.name, segment.aha) for segment in SEGMENTS if segment.aha in sections[0].aha)]
    return [
        CardiacRow(name, aha, frame, time_ms, np.nan, np.nan, np.nan, np.nan, verdict_of(info, frame))
        for name, aha in parts
        for frame, time_ms in enumerate(times_ms)
    ]
