"""The expected RMS error of a motion that was tracked by phase. Its factors were fitted to simulated hearts."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .phase import PhaseTerm, smoothed
from .tracks import Tracks

RESIDUAL_SHARE, CORRECTION_SHARE, STRAIN_SHARE, NOISE_NODES = 0.32, 0.65, 0.085, 0.011
RESIDUAL_PERIODS, STRAIN_PERIODS, AMPLITUDE_PERIODS = 0.25, 0.4, 0.3
RESIDUAL_FRAMES = 1.5
FAINT_AMPLITUDE = 0.1


def expected_error(term: PhaseTerm, tracks: Tracks) -> np.ndarray:
    """In nodes, as (frames, *nodes). With no confidence, it is a node or more.

    It sums what the phases around a place and time leave unexplained, how far they and the whole pattern disagree,
    the flattening of a steep motion where its tags are weak, and the noise of faded tags.
    """
    seen = [term.observe(frame, displacement) for frame, displacement in enumerate(tracks.displacement)]
    residuals = np.array([np.square(one.error).sum(0) for one in seen])
    squares = RESIDUAL_SHARE**2 * ndimage.gaussian_filter1d(residuals, RESIDUAL_FRAMES, axis=0, mode="nearest")
    if tracks.correction is not None:
        squares += CORRECTION_SHARE**2 * np.square(tracks.correction).sum(1)
    weight, contrasts = tracks.confidence.mean(0)[None] ** 2 + 1e-3, (term.levels / term.levels[0]).mean(1)
    variances = smoothed(squares * weight, RESIDUAL_PERIODS) / smoothed(weight, RESIDUAL_PERIODS)
    for frame, variance in enumerate(variances):
        slopes = np.array([*map(np.gradient, tracks.displacement[frame])])
        steepness = smoothed(np.linalg.norm(slopes, axis=(0, 1))[None], STRAIN_PERIODS)[0]
        amplitude = smoothed(abs(seen[frame].phasors), AMPLITUDE_PERIODS).min(0) + FAINT_AMPLITUDE
        variance += (STRAIN_SHARE * steepness / amplitude**2) ** 2 + NOISE_NODES**2 / contrasts[frame]
        variance += (1 - tracks.confidence[frame]) ** 8
    variances[0] = 0
    return np.sqrt(variances, dtype=np.float32)
