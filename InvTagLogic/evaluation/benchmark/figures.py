"""The picture that goes with a table."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..pictures import show
from .plan import IMAGING, Run
from .runner import Runner
from .tables import LAYOUTS, SIGMAS

_CINE_ROWS = {"first": "First frame", "last": "Last frame"}
_MOTION_ROWS = {"motion": "Displacement (mm)", "error": "Error (mm)"}


def save_figure(table: str, finished: list[Run], runner: Runner, path: Path) -> None:
    if not finished or table in ("smoothness", "stability", "speed"):
        return
    if table == "psf":
        figure = _blur_profiles(finished, runner)
    else:
        on_one_head = [run for run in finished if run.scan.head == finished[0].scan.head]
        last = on_one_head[-1]
        runs = [
            run for run in on_one_head if (run.method == last.method if table == "imaging" else run.scan == last.scan)
        ]
        slices = {LAYOUTS[table].row_name(run): dict(np.load(runner.path(run, ".npz"))) for run in runs}
        figure = _gallery(slices, _MOTION_ROWS if table == "motion" else _CINE_ROWS)
    figure.savefig(path, dpi=100)


def _gallery(slices: dict[str, dict[str, np.ndarray]], rows: dict[str, str]) -> Figure:
    shared = list(slices.values())[-1]
    figure = Figure(figsize=(2.6 * (len(slices) + 2) + 0.6, 5.8), facecolor="black", layout="constrained")
    panels = figure.subplots(len(rows), len(slices) + 2)
    for index, (row, (name, label), frame) in enumerate(zip(panels, rows.items(), _CINE_ROWS, strict=True)):
        is_motion = name in _MOTION_ROWS
        style = {"cmap": "viridis", "vmax": np.nan_to_num(shared["true_motion"]).max()} if is_motion else {}
        show(row[0], shared[f"input_{frame}"], f"Input, {frame} frame")
        truth = shared.get(f"true_{name}", np.full_like(shared[name], np.nan))
        images = {title: one[name] for title, one in slices.items()} | {"Truth": truth}
        for axes, (title, image) in zip(row[1:], images.items(), strict=True):
            drawn = show(axes, image, "" if index else title, **style)
        if is_motion:
            bar = figure.colorbar(drawn, ax=row, shrink=0.8, pad=0.01)
            bar.set_label(label, color="white")
            bar.ax.tick_params(colors="white")
    return figure


def _blur_profiles(runs: list[Run], runner: Runner) -> Figure:
    settings = list(dict.fromkeys(run.scan.imaging for run in runs))
    figure = Figure(figsize=(10, 2.2 * len(settings) + 0.5), layout="constrained")
    panels = figure.subplots(len(settings), 3, sharex=True, sharey=True, squeeze=False)
    offset_mm = np.linspace(-10, 10, 401)
    for row, imaging in zip(panels, settings, strict=True):
        row[0].set_ylabel(imaging)
        for axes, column, true_sigma in zip(row, SIGMAS, IMAGING[imaging][0], strict=True):
            axes.fill_between(offset_mm, np.exp(-((offset_mm / true_sigma) ** 2) / 2), color="0.85", label="truth")
            for method in dict.fromkeys(run.method for run in runs):
                records = [runner.record(run) for run in runs if (run.method, run.scan.imaging) == (method, imaging)]
                if sigmas := [record[column] for record in records if record]:
                    sigma = max(float(np.mean(sigmas)), 0.01)
                    axes.plot(offset_mm, np.exp(-((offset_mm / sigma) ** 2) / 2), label=method)
    for axes, title in zip(panels[-1], ("Across tags", "Along tags", "Through plane"), strict=True):
        axes.set_xlabel(f"{title} (mm)")
    panels[0, 0].legend()
    return figure
