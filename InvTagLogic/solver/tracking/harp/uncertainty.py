"""The expected RMS error of a motion that was tracked by phase. Its factors were fitted to simulated hearts."""

from __future__ import annotations

import numpy as np

from .phase import PhaseTerm, smoothed

RESIDUAL_SHARE, STRAIN_SHARE, NOISE_NODES = 0.29, 0.18, 0.021
RESIDUAL_PERIODS, STRAIN_PERIODS, AMPLITUDE_PERIODS = 0.5, 0.4, 0.3
FAINT_AMPLITUDE = 0.1


def expected_error(term: PhaseTerm, displacement: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    """In nodes, as (frames, *nodes). It sums what the phases around a place leave unexplained, the flattening of a
    steep motion where its tags are weak, and the noise of faded tags. With no confidence, it is a node or more."""
    weight, errors = confidence.mean(0)[None] ** 2 + 1e-3, [np.zeros_like(confidence[0])]
    total, contrasts = smoothed(weight, RESIDUAL_PERIODS), (term.levels / term.levels[0]).mean(1)
    for frame in range(1, term.frame_count):
        seen, slopes = term.observe(frame, displacement[frame]), np.array([*map(np.gradient, displacement[frame])])
        residual = smoothed(np.square(seen.error).sum(0) * weight, RESIDUAL_PERIODS) / total
        steepness = smoothed(np.linalg.norm(slopes, axis=(0, 1))[None], STRAIN_PERIODS)
        amplitude = smoothed(abs(seen.phasors), AMPLITUDE_PERIODS).min(0) + FAINT_AMPLITUDE
        variance = RESIDUAL_SHARE**2 * residual[0] + (STRAIN_SHARE * steepness[0] / amplitude) ** 2
        errors.append(np.sqrt(variance + NOISE_NODES**2 / contrasts[frame] + (1 - confidence[frame]) ** 8))
    return np.array(errors, np.float32)
