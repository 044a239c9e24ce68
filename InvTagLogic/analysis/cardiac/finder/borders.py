"""The endocardium and the epicardium, from a line that runs between them."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..curves import differences, evenly_spaced, low_harmonics, smoothed, unit
from .cut import Cut, spread
from .drift import fit_drift_mm
from .edges import STEP_MM, Profiles, slope
from .paths import smooth_path
from .systole import Systole

OFFSETS_MM = np.arange(-22, 22.01, STEP_MM)
MIDDLE = len(OFFSETS_MM) // 2
USUAL_WALL_MM = 8.5
THINNEST_MM = 4.0
CORE = slice(MIDDLE - 3, MIDDLE + 4)
BUMP_MM = 1.5
MUSCLE_GAIN_PER_MM, OTHER_LOSS_PER_MM = 0.06, 0.6
"""Against 1 for a clear edge."""
ROUNDS = 3


def find_borders(cut: Cut, systole: Systole, line: np.ndarray, closed: bool) -> np.ndarray:
    """(2, spokes, 2), for a line that runs counter-clockwise round the cavity."""
    thickness_mm, drift_mm = np.full(len(line), USUAL_WALL_MM), None
    for done in range(ROUNDS):
        line, outwards = _regular(line, closed, is_rough=True)
        if closed and done == ROUNDS - 1:
            drift_mm = fit_drift_mm(cut, _borders(line, outwards, thickness_mm))
        inner, outer = _border_scores(cut, systole, line, outwards, drift_mm, closed)
        # Where one border shows and the other does not, the wall's thickness carries over from its neighbours.
        both = _at(inner, -thickness_mm / 2) + _at(outer, thickness_mm / 2) - 0.01 * OFFSETS_MM**2
        shift_mm = smoothed(OFFSETS_MM[smooth_path(both, 0.25 if closed else 0.05, closed)], 1.5, closed)
        inner_mm = shift_mm - thickness_mm / 2
        for _ in range(2):
            outer_mm = inner_mm + _thickness_mm(_at(outer, inner_mm), thickness_mm, closed)
            inner_mm = outer_mm - _thickness_mm(_at(inner, outer_mm)[:, ::-1], thickness_mm, closed)
        thickness_mm = low_harmonics(outer_mm - inner_mm, 2) if closed else smoothed(outer_mm - inner_mm, 2, False)
        line = line + ((inner_mm + outer_mm) / 2)[:, None] * outwards
    return _borders(*_regular(line, closed, is_rough=False), thickness_mm)


def _borders(line: np.ndarray, outwards: np.ndarray, thickness_mm: np.ndarray) -> np.ndarray:
    return line + np.multiply.outer([-0.5, 0.5], thickness_mm[:, None] * outwards)


def _regular(line: np.ndarray, closed: bool, is_rough: bool) -> tuple[np.ndarray, np.ndarray]:
    """The line and its normals. A relaxed ventricle is near an ellipse: a bump is a papillary muscle, or fat."""
    line = evenly_spaced(line, len(line), closed)
    if closed:
        weights = None
        for _ in range(3):
            fitted = low_harmonics(line, 1 if is_rough else 2, weights)
            weights = 1 / (1 + np.square(line - fitted).sum(1) / BUMP_MM**2)
    else:
        fitted = smoothed(line, 2, False)
    return fitted, unit(differences(fitted, closed))[:, ::-1] * [1, -1]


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
    cut: Cut, systole: Systole, line: np.ndarray, outwards: np.ndarray, drift_mm: np.ndarray | None, closed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For the inner and the outer border at each (spoke, offset): an edge there, and only muscle up to it."""
    frames, points = spread(0, max(1, 0.7 * systole.end), 6), line[:, None] + OFFSETS_MM[:, None] * outwards[:, None]
    profiles, mode = Profiles.along(cut, points, frames, drift_mm), "wrap" if closed else "nearest"
    cine = ndimage.gaussian_filter1d(np.abs(profiles.cine), 1.5, 1, mode=mode)
    brightness = cine / np.median(cine[..., CORE], axis=(1, 2), keepdims=True).clip(1e-30)
    contrast = np.sqrt(np.mean(slope(np.log1p(brightness)) ** 2, 0)) * 2
    edge = contrast / (contrast + 0.06 + np.median(contrast[:, CORE]))
    tags = profiles.confidence[len(frames) // 3 :].mean(0)
    tags = tags / max(np.percentile(tags[:, CORE], 70), 1e-6)
    rise = (
        slope(tags.clip(0, 1) ** 4) / 0.2
    )  # confidence reaches past the tissue, whose edge is where it starts to fall

    # Blood and lung lose their tags, fat is bright, and the liver and the chest do not shorten with the wall.
    shortening = systole.shortening(points, (outwards[:, ::-1] * [-1, 1])[:, None])
    shortening = ndimage.gaussian_filter1d(shortening, 2, 0, mode=mode)
    own = shortening[:, CORE].mean(1, keepdims=True)
    is_still = ((0.35 * own - shortening) / 0.04).clip(0, 1) * (own > 0.06) * (OFFSETS_MM > 0)
    unlike = np.abs(np.log((brightness / np.median(brightness[..., CORE], -1, keepdims=True).clip(0.1)).clip(0.1)))
    other = np.max([(1.5 - 2 * tags).clip(0, 1), (unlike.mean(0) / 0.2 - 1).clip(0, 1), 0.5 * is_still], 0)
    gain = STEP_MM * (MUSCLE_GAIN_PER_MM - OTHER_LOSS_PER_MM * other)
    passed = np.cumsum(gain, 1) - gain / 2
    passed -= passed[:, [MIDDLE]]
    inner, outer = edge + rise.clip(-1, 1.5) - passed, edge - rise.clip(-1.5, 1) * 0.5 + passed
    return ndimage.gaussian_filter1d(inner, 0.7, 0, mode=mode), ndimage.gaussian_filter1d(outer, 0.7, 0, mode=mode)
