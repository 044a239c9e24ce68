"""The AHA bull's-eye of one measure in one frame."""

from __future__ import annotations

from io import BytesIO

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Wedge

from ..strain_maps import round_up
from .strain import CARDIAC_MEASURES, SEGMENTS, CardiacStrain

OUTER_RADIUS = {"basal": 1.0, "mid": 0.73, "apical": 0.46}
RING_WIDTH = 0.27
SIDES = {"anterior": 90, "septal": 180, "inferior": 270, "lateral": 0}


def bullseye_png(strain: CardiacStrain, measure: str = "circumferential", frame: int | None = None) -> bytes:
    """At end-systole unless `frame` is given. The colours are the same in every frame; grey was not measured."""
    frame = strain.peak_frame if frame is None else frame
    values = {row.aha: getattr(row, measure) for row in strain.rows if row.frame == frame}
    reach = round_up(max(0.02, *(abs(getattr(row, measure)) for row in strain.rows)))
    colours = ScalarMappable(Normalize(-reach, reach), colormaps["RdBu_r"])
    digits = 1 if measure == "rotation_deg" else 2

    figure = Figure(figsize=(3.6, 4.1), dpi=160)
    axes = figure.add_axes((0, 0.11, 1, 0.82), xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    axes.set_axis_off()
    for segment in SEGMENTS:
        radius, value = OUTER_RADIUS[segment.level], values.get(segment.aha)
        colour = "#e4e6e9" if value is None else colours.to_rgba(value)
        angles = segment.start_deg, segment.start_deg + segment.width_deg
        axes.add_patch(Wedge((0, 0), radius, *angles, width=RING_WIDTH, facecolor=colour, edgecolor="white"))
        if value is not None:
            middle = (radius - RING_WIDTH / 2) * np.exp(1j * np.radians(np.mean(angles)))
            ink = "white" if abs(value) > 0.55 * reach else "black"
            text = f"{value:z.{digits}f}".replace("-", "−")
            axes.text(middle.real, middle.imag, text, ha="center", va="center", color=ink, size=7.5)
    for side, angle in SIDES.items():
        at = 1.07 * np.exp(1j * np.radians(angle))
        axes.text(at.real, at.imag, side, ha="center", va="center", size=8, rotation=(angle + 90) % 180)
    figure.suptitle(f"{CARDIAC_MEASURES[measure]}, frame {frame}", size=9.5)
    bar = figure.colorbar(colours, figure.add_axes((0.2, 0.065, 0.6, 0.025)), orientation="horizontal")
    bar.set_ticks([-reach, 0, reach])
    bar.ax.tick_params(labelsize=8)
    png = BytesIO()
    figure.savefig(png, format="png")
    return png.getvalue()
