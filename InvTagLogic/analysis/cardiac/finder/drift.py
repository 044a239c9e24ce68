"""How far the wall seems to move across itself because the heart moves through the slice.

The base descends in systole, so a slice near the apex comes to hold a wider part of the ventricle than it held in
frame 0. Its tags are true, but they lie beside the wall of frame 0, whose inner layers now lie in blood.
"""

from __future__ import annotations

import numpy as np

from ....core.result import Result
from ..curves import unit
from .cut import Cut
from .edges import STEP_MM, Profiles, slope

OFFSETS_MM = np.arange(-4, 4.01, STEP_MM)
MOST_DRIFT_MM = 2.5


def through_plane_drift_mm(result: Result, borders_mm: np.ndarray) -> np.ndarray:
    """Per frame, outwards, for a ring's (2, spokes, 3) borders. It is taken to grow with the contraction."""
    if result.confidence is None:
        return np.zeros(len(result.cine))
    grid, middle_mm = result.anatomy.grid, borders_mm.mean(0)
    axis = int(np.abs(np.linalg.svd(middle_mm - middle_mm.mean(0))[2][2] @ grid.axes).argmax())
    cut = Cut(result, axis, round(grid.indices(middle_mm.mean(0))[axis]))
    return fit_drift_mm(cut, cut.points(borders_mm))


def fit_drift_mm(cut: Cut, borders: np.ndarray) -> np.ndarray:
    lines = [cut.moved(borders.mean(0), frame) for frame in range(len(cut.result.cine))]
    lengths = np.array([np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in lines])
    contraction = ((lengths[0] - lengths) / max(lengths[0] - lengths.min(), 1e-6)).clip(0)
    frames = range(int(contraction.argmax()) + 1)
    if len(frames) < 3:
        return 0 * contraction
    across = OFFSETS_MM[:, None] * unit(borders[1] - borders[0])[:, None]
    inner, outer = (
        _edge_drift_mm(Profiles.along(cut, b[:, None] + across, frames), contraction[frames]) for b in borders
    )
    # Trabeculae that close up, or thickening that the motion understates, move one border only, or both apart.
    limit_mm = min(2 * abs(inner), 2 * abs(outer), MOST_DRIFT_MM) * (inner * outer > 0)
    return contraction * np.clip((inner + outer) / 2, -limit_mm, limit_mm)


def _edge_drift_mm(profiles: Profiles, contraction: np.ndarray) -> float:
    """The drift that, once undone, lines up the edges of the frames best."""
    edges = np.abs(slope(profiles.cine / np.abs(profiles.cine).mean((1, 2), keepdims=True).clip(1e-30)))
    if edges.max() < 0.01:
        return 0.0
    edges /= np.sqrt((edges**2).mean((1, 2), keepdims=True)) + 0.02
    candidates_mm = np.arange(-MOST_DRIFT_MM, MOST_DRIFT_MM + 0.01, 0.1)
    spectra = np.fft.rfft(edges * np.hanning(len(OFFSETS_MM) + 2)[1:-1] ** 0.5, 2 * len(OFFSETS_MM))
    cycles_per_mm = np.fft.rfftfreq(2 * len(OFFSETS_MM), STEP_MM)
    shifts = np.exp(2j * np.pi * candidates_mm[:, None, None] * contraction[:, None] * cycles_per_mm)
    return float(candidates_mm[(np.abs(np.einsum("cfk,fsk->csk", shifts, spectra)) ** 2).sum((1, 2)).argmax()])
