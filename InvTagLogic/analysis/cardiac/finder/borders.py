"""The endocardium and the epicardium, from a line that runs between them."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..curves import differences, evenly_spaced, smoothed, unit
from .cut import Cut, spread
from .drift import fit_drift_mm
from .edges import STEP_MM, Profiles, slope
from .paths import smooth_path
from .systole import Systole

OFFSETS_MM = np.arange(-14, 14.01, STEP_MM)
MIDDLE = len(OFFSETS_MM) // 2
USUAL_WALL_MM = 8.5
THINNEST_MM = 4.0
ROUNDS = 3


def find_borders(cut: Cut, systole: Systole, line: np.ndarray, closed: bool) -> np.ndarray:
    """(2, spokes, 2), for a line that runs counter-clockwise round the cavity."""
    thickness_mm, drift_mm = np.full(len(line), USUAL_WALL_MM), None
    for done in range(ROUNDS):
        line = smoothed(evenly_spaced(line, len(line), closed), 3 if closed else 2, closed)
        along = unit(differences(line, closed))
        outwards = along[:, ::-1] * [1, -1]
        if closed and done == ROUNDS - 1:
            drift_mm = fit_drift_mm(cut, line + np.multiply.outer([-0.5, 0.5], thickness_mm[:, None] * outwards))
        inner, outer = _border_scores(cut, systole, line[:, None] + OFFSETS_MM[:, None] * outwards[:, None], drift_mm)
        # Where one border shows and the other does not, the wall's thickness carries over from its neighbours.
        shift_mm = OFFSETS_MM[
            smooth_path(_at(inner, -thickness_mm / 2) + _at(outer, thickness_mm / 2) - _UNLIKELY_SHIFT, 0.05, closed)
        ]
        shift_mm = smoothed(shift_mm, 1.5, closed)
        inner_mm = shift_mm - thickness_mm / 2
        for _ in range(2):
            outer_mm = inner_mm + _thickness_mm(_at(outer, inner_mm), thickness_mm, closed)
            inner_mm = outer_mm - _thickness_mm(_at(inner, outer_mm)[:, ::-1], thickness_mm, closed)
        thickness_mm = outer_mm - inner_mm
        line = line + ((inner_mm + outer_mm) / 2)[:, None] * outwards
    line = smoothed(line, 2, closed)
    return line + np.multiply.outer([-0.5, 0.5], smoothed(thickness_mm, 2, closed)[:, None] * outwards)


_UNLIKELY_SHIFT = 0.01 * OFFSETS_MM**2


def _thickness_mm(scores: np.ndarray, so_far_mm: np.ndarray, closed: bool) -> np.ndarray:
    """`scores` are for a border at each offset from the other one."""
    is_possible = OFFSETS_MM >= THINNEST_MM
    options_mm = OFFSETS_MM[is_possible]
    unlikely = 0.012 * (options_mm - np.median(so_far_mm)) ** 2
    return smoothed(options_mm[smooth_path(scores[:, is_possible] - unlikely, 0.25, closed, 3)], 3, closed)


def _at(scores: np.ndarray, origins_mm: np.ndarray) -> np.ndarray:
    """The scores with each spoke's offsets counted from another origin."""
    return np.array([np.interp(OFFSETS_MM + mm, OFFSETS_MM, row) for mm, row in zip(origins_mm, scores, strict=True)])


def _border_scores(
    cut: Cut, systole: Systole, points: np.ndarray, drift_mm: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For the inner and the outer border at each (spoke, offset): an edge there, and none within the wall."""
    frames = spread(0, max(1, 0.7 * systole.end), 6)
    profiles = Profiles.along(cut, points, frames, drift_mm)
    core = slice(MIDDLE - 3, MIDDLE + 4)
    muscle = np.median(profiles.cine[..., core], axis=(1, 2)).clip(1e-30)[:, None, None]
    contrast = np.sqrt(np.mean(slope(np.log(np.abs(profiles.cine) / muscle + 1.0)) ** 2, 0)) * 2
    edge = contrast / (contrast + 0.06)
    tags = profiles.confidence[len(frames) // 3 :].mean(0)
    rise = slope(tags / max(np.percentile(tags[:, core], 70), 1e-6)) / 0.15
    inner = edge + rise.clip(-1, 1.5) - _within(edge, -1)
    outer = edge - rise.clip(-1.5, 1) * 0.5 - _within(edge, 1)
    return ndimage.gaussian_filter1d(inner, 0.7, 0), ndimage.gaussian_filter1d(outer, 0.7, 0)


def _within(edge: np.ndarray, side: int) -> np.ndarray:
    """The strongest edge that has been passed on the way out from the middle: the first one is the wall's."""
    outward = edge[:, ::side].copy()
    is_peak = outward == ndimage.maximum_filter1d(outward, 5, 1)
    outward = (outward - np.median(edge[:, MIDDLE - 3 : MIDDLE + 4])) * is_peak * (OFFSETS_MM > 2)
    passed = np.maximum.accumulate(np.pad(outward, [(0, 0), (3, 0)])[:, :-3].clip(0), 1)
    return passed[:, ::side]
