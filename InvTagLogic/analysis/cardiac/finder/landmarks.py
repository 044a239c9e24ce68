"""What orients a wall: the septum of a ring, and the apex and base of a long-axis view."""

from __future__ import annotations

import numpy as np

from ..curves import differences, evenly_spaced, longest_run, unit
from .cut import Cut
from .midline import Midline
from .systole import Systole

BESIDE_WALL_MM = np.arange(3.0, 13.0)
SEPTUM_DEG = (50.0, 220.0)
HALF_SEPTUM_DEG = (50.0, 70.0)
"""The AHA model has 60. Blood in the right ventricle's corners is often too thin to see, or reaches further."""
LONGEST = 1.4
"""A ventricle's length, over its outer width. It ends the wall where the atrium's looks the same."""
WALL_MM = 9.0


def find_septum(cut: Cut, systole: Systole, borders: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The LPS direction to its middle, and half its angle: where the wall has blood outside it as well.

    Blood gives a signal in frame 0, which lung does not, and then loses its tags, which liver and fat do not.
    """
    middle, outwards = borders.mean(0), unit(borders[1] - borders[0])
    beside = borders[1, :, None] + BESIDE_WALL_MM[:, None] * outwards[:, None]
    brightness = cut.cine(beside, 0) / max(np.median(cut.cine(middle, 0)), 1e-30)
    tags = systole.tagged_at(beside) / max(np.percentile(systole.tagged_at(middle), 70), 1e-6)
    blood = ((2.5 * brightness - 0.6).clip(0, 1) * (1.3 - 1.5 * tags).clip(0, 1) * cut.shows(beside)).mean(1)
    arc = longest_run(blood > max(0.5 * blood.max(), 0.2))
    angle_deg = 360 * len(arc) / len(blood)
    if not SEPTUM_DEG[0] <= angle_deg <= SEPTUM_DEG[1]:
        return None
    towards = unit(middle[arc] - middle.mean(0)).mean(0)
    return unit(towards @ cut.axes), float(np.clip(angle_deg / 2, *HALF_SEPTUM_DEG))


def looks_like_long_axis(line: Midline) -> bool:
    """Long, or somewhat long and open."""
    long, short = np.linalg.svd(line.points - line.points.mean(0), compute_uv=False)
    gap = len(longest_run(~_is_muscle(line))) / len(line.points)
    return bool(long / short > 1.45 - 2 * min(gap, 0.15))


def from_base_to_base(cut: Cut, systole: Systole, line: Midline) -> np.ndarray:
    """The part of a closed line that is ventricle, in a long-axis view. The base descends towards the apex."""
    points, count = line.points, len(line.points)
    centred = points - points.mean(0)
    towards_apex, sideways = np.linalg.svd(centred)[2]
    descent = np.average(cut.moved(points, systole.end) - points, 0, line.tagged)
    towards_apex = towards_apex * np.sign(descent @ towards_apex)
    depth_mm = (centred @ towards_apex).max() - centred @ towards_apex
    is_near = depth_mm + WALL_MM / 2 < LONGEST * (np.ptp(centred @ sideways) + WALL_MM)
    closes_in = (np.abs(unit(differences(points, True)) @ towards_apex) < 0.6) & (depth_mm > 0.6 * depth_mm.max())
    gain = np.where(is_near & ~closes_in, np.where(_is_muscle(line), 1, -1), -count)
    apex = int(depth_mm.argmin())
    back, on = (int(gain[(apex + side * np.arange(count // 2)) % count].cumsum().argmax()) for side in (-1, 1))
    return evenly_spaced(points[np.arange(apex - back, apex + on + 1) % count], count, False)


def _is_muscle(line: Midline) -> np.ndarray:
    """An infarct keeps its tags. The atrium's wall is too thin to, and is stretched in systole."""
    return (line.tagged > line.level / 2) & (line.shortening > -0.05)
