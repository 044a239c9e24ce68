"""The AHA bull's-eye."""

from __future__ import annotations

from functools import lru_cache
from io import BytesIO

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Wedge

from ..strain_maps import round_up
from ..verdicts import BAD, DOUBTFUL
from .numbers import Heart
from .segments import SEGMENTS
from .strain import CARDIAC_MEASURES, CardiacStrain

OUTER_RADIUS = {"basal": 1.0, "mid": 0.73, "apical": 0.46}
RING_WIDTH = 0.27
SIDES = {"anterior": 90, "septal": 180, "inferior": 270, "lateral": 0}
FULL_SCALE_PERCENT = 30.0
"""The same for every heart, so that a pale segment is a weak one."""
STRAIN_COLOURS = colormaps["RdBu_r"]


def bullseye_png(strain: CardiacStrain, measure: str = "circumferential", frame: int | None = None) -> bytes:
    """At end-systole unless `frame` is given. The colours are the same in every frame; grey was not measured."""
    frame = strain.peak_frame if frame is None else frame
    values = {row.aha: getattr(row, measure) for row in strain.rows if row.frame == frame}
    reach = round_up(max(0.02, *(abs(getattr(row, measure)) for row in strain.rows)))
    return _draw(
        tuple(values.items()),
        reach,
        1 if measure == "rotation_deg" else 2,
        f"{CARDIAC_MEASURES[measure]}, frame {frame}",
    )


def peak_bullseye_png(heart: Heart) -> bytes:
    """Each segment's peak strain along the wall. One whose tags were hard to follow is hatched."""
    key = f"{heart.main_direction}_percent"
    values = {row["aha"]: row[key] for row in heart.segments if row[key] is not None}
    unsure = [row["aha"] for row in heart.segments if row["verdict"] in (DOUBTFUL, BAD) and row["aha"] in values]
    return _draw(tuple(values.items()), FULL_SCALE_PERCENT, 0, f"Peak {heart.main_direction} strain (%)", tuple(unsure))


@lru_cache(maxsize=1)  # for the picture, and then for the report
def _draw(
    by_aha: tuple[tuple[int, float], ...], reach: float, digits: int, title: str, hatched: tuple[int, ...] = ()
) -> bytes:
    values = dict(by_aha)
    colours = ScalarMappable(Normalize(-reach, reach), STRAIN_COLOURS)
    figure = Figure(figsize=(3.6, 4.1), dpi=160)
    axes = figure.add_axes((0, 0.11, 1, 0.82), xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    axes.set_axis_off()
    for segment in SEGMENTS:
        radius, value = OUTER_RADIUS[segment.level], values.get(segment.aha)
        colour = "#e4e6e9" if value is None else colours.to_rgba(np.array(value))
        angles = segment.start_deg, segment.start_deg + segment.width_deg
        wedge = Wedge((0, 0), radius, *angles, width=RING_WIDTH, facecolor=colour, edgecolor="white")
        wedge.set_hatch("////" if segment.aha in hatched else "")
        axes.add_patch(wedge)
        if value is not None:
            middle = (radius - RING_WIDTH / 2) * np.exp(1j * np.radians(np.mean(angles)))
            ink = "white" if abs(value) > 0.55 * reach else "black"
            text = f"{value:z.{digits}f}".replace("-", "−")
            backing = {"facecolor": colour, "linewidth": 0, "pad": 1} if segment.aha in hatched else None
            size = 7.5 if digits else 10
            axes.text(middle.real, middle.imag, text, ha="center", va="center", color=ink, size=size, bbox=backing)
    for side, angle in SIDES.items():
        at = 1.07 * np.exp(1j * np.radians(angle))
        axes.text(at.real, at.imag, side, ha="center", va="center", size=8, rotation=(angle + 90) % 180)
    figure.suptitle(title, size=9.5)
    bar = figure.colorbar(colours, figure.add_axes((0.2, 0.065, 0.6, 0.025)), orientation="horizontal")
    bar.set_ticks([-reach, 0, reach])
    bar.ax.tick_params(labelsize=8)
    png = BytesIO()
    figure.savefig(png, format="png")
    return png.getvalue()
