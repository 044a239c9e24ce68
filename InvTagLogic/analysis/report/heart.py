"""The heart's part of a report: its numbers, its bull's-eye, its curves, and its wall on the cine."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..cardiac.bullseye import peak_bullseye_png
from ..cardiac.numbers import Heart
from ..cardiac.pictures import HeartView, own_frames, views_of
from ..cardiac.sections import DIRECTIONS, RADIAL
from . import charts, images
from .templating import render, replace_section

PIXELS = 200


@dataclass(frozen=True)
class Film:
    """One section, with an item per frame."""

    caption: str
    pictures: list[str]
    outlines: list[str]
    """SVG paths."""


def add_heart(report: Path | str, heart: Heart) -> None:
    """Put the heart in the saved report of one result, in place of any that it has."""
    replace_section(Path(report), "cardiac", render("heart.html", **heart_values(heart), alone=False))


def heart_values(heart: Heart) -> dict[str, Any]:
    """What heart.html shows."""
    times_ms = None if heart.times_ms is None else heart.times_ms.tolist()
    strains = {name: curve.tolist() for name in DIRECTIONS if (curve := heart.curve(name)) is not None}
    turns = {"twist": heart.twist_deg} | {level: heart.rotation_deg(level) for level in ("apical", "basal")}
    if heart.twist_deg is None:
        turns["mid"] = heart.rotation_deg("mid")
    by_segment = {row["aha"]: heart.curve(heart.main_direction, row["aha"]) for row in heart.segments}
    plots = {
        "Global strain (%)": {name: curve for name, curve in strains.items() if name != RADIAL},
        f"{heart.main_direction.capitalize()} strain per segment (%)": _lists(by_segment),
        "Global radial strain (%)": {name: curve for name, curve in strains.items() if name == RADIAL},
        "Rotation (°)": _lists(turns),
    }
    return {
        "heart": heart.document(),
        "bullseye": images.data_uri(peak_bullseye_png(heart), "png"),
        "charts": [charts.over_time(title, times_ms, curves) for title, curves in plots.items() if curves],
        "films": [_film(view, own_frames(heart, view.section.plane)) for view in views_of(heart, PIXELS)],
        "frame_names": [f"{times_ms[n]:.0f} ms" if times_ms else f"frame {n}" for n in range(heart.frame_count)],
        "pixels": PIXELS,
    }


def _lists(curves: dict[Any, np.ndarray | None]) -> dict[str, list[float]]:
    return {str(name): curve.tolist() for name, curve in curves.items() if curve is not None}


def _film(view: HeartView, frames: list[int]) -> Film:
    return Film(view.caption, [images.grey(view.cine(n), 1) for n in frames], [_outline(view, n) for n in frames])


def _outline(view: HeartView, frame: int) -> str:
    inner, outer = view.borders(frame)
    loops = [inner, outer] if view.section.is_ring else [np.vstack([inner, outer[::-1]])]
    path = "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in loop) + "Z" for loop in loops)
    if (insertion := view.insertion(frame)) is not None:
        path += f"M{insertion[0] - 3:.1f},{insertion[1]:.1f}a3 3 0 1 0 6 0a3 3 0 1 0-6 0"
    return path
