"""Line charts, laid out for a template that writes them as SVG, where names stay searchable text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.ticker import MaxNLocator

LEFT, RIGHT, TOP, BOTTOM = 44, 290, 8, 140
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#b8579a", "#c98b00", "#3ba3db", "#6a51a3", "#555555")
DASHES = ("none", "5 3", "1.5 3", "8 3 2 3")


@dataclass(frozen=True)
class Line:
    name: str
    path: str
    colour: str
    dash: str


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    lines: list[Line]
    xs: list[float]
    is_over_time: bool = False


def chart(title: str, x_label: str, xs: Sequence[float], curves: Mapping[str, Sequence[float | None]]) -> Chart:
    """The vertical axis includes zero. A missing value leaves a gap."""
    values = np.array(list(curves.values()), float)
    known = np.append(values[np.isfinite(values)], 0)
    y_ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(known.min(), max(known.max(), known.min() + 0.004))
    first, last = min(xs), max(max(xs), min(xs) + 1)
    x_ticks = [
        t for t in MaxNLocator(7, steps=[1, 2, 5, 10], integer=True).tick_values(first, last) if first <= t <= last
    ]

    def across(x: Sequence[float]) -> list[float]:
        return np.interp(x, (first, last), (LEFT, RIGHT)).round(1).tolist()

    def down(y: Sequence[float] | np.ndarray) -> list[float]:
        return np.interp(np.asarray(y), (y_ticks[0], y_ticks[-1]), (BOTTOM, TOP)).round(1).tolist()

    lines = []
    for n, (name, ys) in enumerate(zip(curves, values, strict=True)):
        joined = np.append(False, np.isfinite(ys[:-1]))
        points = zip(joined, across(xs), down(ys), strict=True)
        path = "".join(f"{'L' if join else 'M'}{x} {y}" for join, x, y in points if np.isfinite(y))
        lines.append(Line(name, path, COLOURS[n % len(COLOURS)], DASHES[n // len(COLOURS) % len(DASHES)]))
    return Chart(
        title, x_label, _labelled(across(x_ticks), x_ticks), _labelled(down(y_ticks), y_ticks), lines, across(xs)
    )


def over_time(title: str, times_ms: Sequence[float] | None, curves: Mapping[str, Sequence[float | None]]) -> Chart:
    frames = range(len(next(iter(curves.values()))))
    return replace(chart(title, "time (ms)" if times_ms else "frame", times_ms or frames, curves), is_over_time=True)


def _labelled(places: list[float], ticks: Sequence[float] | np.ndarray) -> list[tuple[float, str]]:
    return [(place, f"{round(tick, 9):zg}".replace("-", "−")) for place, tick in zip(places, ticks, strict=True)]
