"""The demo's picture: input, result and truth, side by side."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from .metrics import fitted_gain, scored_tissue
from .truth import Case


def axial(volume: np.ndarray) -> np.ndarray:
    """As radiologists see it: the front at the top, and the patient's left on the right."""
    return volume[len(volume) * 11 // 20]


def sagittal(volume: np.ndarray) -> np.ndarray:
    """Beside the midline, with the top of the head at the top."""
    return volume[::-1, :, volume.shape[2] * 11 // 20]


def show(axes: Axes, image: np.ndarray, title: str = "", **style: Any) -> AxesImage:
    axes.set_axis_off()
    axes.set_title(title, color="white", fontsize=11)
    grey: dict[str, Any] = {"cmap": "gray", "vmin": 0, "vmax": 1}
    return axes.imshow(image, **(grey | style))


def save_comparison(case: Case, result: Path, path: Path) -> None:
    last = case.frames - 1
    cine, true_cine = case.read(result / f"cine/frame_{last:02}.nrrd"), case.cine(last)
    motion, true_motion = case.read_motion(result / f"motion/to_reference_{last:02}.nrrd"), case.motion(last)
    air = ~scored_tissue(case, last, true_motion)
    distance, true_distance = (np.ma.array(np.linalg.norm(m, axis=-1), mask=air) for m in (motion, true_motion))
    series = "j"  # its tags cross both cuts
    images = {
        "Input: first frame": case.scan(series, 0),
        "Input: last frame": case.scan(series, last),
        "Result: last frame": cine * fitted_gain(true_cine, cine),
        "Truth: last frame": true_cine,
    }
    distances = {"Result: motion": distance, "Truth: motion": true_distance}
    longest_mm = np.percentile(true_distance.compressed(), 99.5)

    depth, height, width = true_cine.shape
    heights = [height / width, depth / height]
    figure = Figure(figsize=(16, 2.5 * sum(heights) + 0.4), facecolor="black", layout="constrained")
    panels = figure.subplots(2, len(images) + len(distances), height_ratios=heights)
    for row, cut in zip(panels, (axial, sagittal), strict=True):
        for axes, (title, volume) in zip(row, (images | distances).items(), strict=True):
            style = {"cmap": "viridis", "vmax": longest_mm} if title in distances else {}
            drawn = show(axes, cut(volume), title if cut is axial else "", **style)
    bar = figure.colorbar(drawn, ax=panels, shrink=0.7, pad=0.01)
    bar.set_label("Displacement (mm)", color="white")
    bar.ax.tick_params(colors="white")
    figure.savefig(path, dpi=100)
