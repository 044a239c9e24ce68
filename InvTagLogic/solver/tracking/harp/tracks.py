"""All frames of one slice or volume, from its harmonic images to the motion and the confidence in it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ....motion.lattice import box_around, unfolded
from ...tags.harmonics import Slices
from .compensation import MARGIN_NODES, compensate
from .joint import fitted
from .pattern import PatternTerm
from .phase import PhaseTerm, persisting, smoothed
from .sequential import Prepare, follow
from .settings import PhaseSettings

SURE_PRESENCE = 0.5
CHANCE_ALIGNMENT, SURE_ALIGNMENT = 0.25, 0.65
"""Of the mean cosine between the tags and where the motion puts them. Noise that is fitted reaches the first."""
ALIGNMENT_PERIODS = 0.8
MOVING_NODES = 0.5


@dataclass(frozen=True, eq=False)
class Tracks:
    displacement: np.ndarray
    """(frames, axes, *nodes)"""
    confidence: np.ndarray
    """(frames, *nodes), at the nodes' places in the reference frame."""
    contrast: np.ndarray
    """(frames, tags): the amplitude of each tag in tissue that keeps it, over that in the first frame."""


def track_volume(term: PhaseTerm, settings: PhaseSettings, prepare: Prepare) -> Tracks:
    return _judged(term, *_by_harmonics(term, settings, prepare))


def track_slice(term: PhaseTerm, settings: PhaseSettings, slices: Slices, k: int) -> Tracks:
    displacement, presence = _by_harmonics(term, settings, partial(compensate, slices, k, term))
    lasting = term.lasting(presence)
    moving = smoothed((lasting * (np.linalg.norm(displacement, axis=1).max(0) > MOVING_NODES))[None], 1)[0]
    box = box_around(np.array(np.nonzero(moving >= moving.max() / 5)), MARGIN_NODES, lasting.shape)
    pattern, within = PatternTerm(term, slices, k, box), displacement[1:, :, *box]
    # The pattern adds detail but is noisier, and is not that of the first harmonic while a deep tag shows doubled.
    share = np.sqrt(term.precision / term.precision[1:].max()) * (term.harmonics.orders == 1).all(1)
    for _ in range(settings.pattern_rounds):
        error = np.array([term.observe(n, one).error[:, *box] for n, one in enumerate(displacement) if n])
        error += share[1:, None, None, None] * (pattern.errors(within, lasting[box]) - error)
        within[:] = fitted(within, error, presence[1:, *box], term.precision[1:], settings.fine)
    return _judged(term, displacement, presence)


def _by_harmonics(term: PhaseTerm, settings: PhaseSettings, prepare: Prepare) -> tuple[np.ndarray, np.ndarray]:
    displacement, presence = follow(term, settings.step, prepare)
    for _ in range(settings.rounds):
        errors = []
        for frame in range(1, term.frame_count):
            seen = term.observe(frame, displacement[frame])
            presence[frame] = persisting(seen.presence * seen.coherence, presence[frame - 1])
            errors.append(seen.error)
        displacement[1:] = fitted(displacement[1:], np.array(errors), presence[1:], term.precision[1:], settings.whole)
    return displacement, presence


def _judged(term: PhaseTerm, displacement: np.ndarray, presence: np.ndarray) -> Tracks:
    """Confidence is the presence of tags, times how well the motion lays them on those of the reference frame."""
    lasting = term.lasting(presence)
    displacement = np.array([unfolded(one, lasting) for one in displacement])
    confidence, amplitudes = [], []
    for frame, one in enumerate(displacement):
        seen, share = term.observe(frame, one), term.precision[frame] / term.precision.max()
        # A faded frame cannot tell blood from tissue at a single node, but the other frames can.
        tagged = np.minimum(share * presence[frame] + (1 - share) * lasting, 1 if frame < 2 else 3 * lasting)
        along, whole = (smoothed(part * lasting, ALIGNMENT_PERIODS) for part in (seen.phasors.real, abs(seen.phasors)))
        alignment = (along / (whole + 1e-9)).min(0)
        aligned = (alignment - CHANCE_ALIGNMENT) / (SURE_ALIGNMENT - CHANCE_ALIGNMENT)
        confidence.append((tagged / SURE_PRESENCE).clip(0, 1) * aligned.clip(0, 1))
        amplitudes.append(term.levels[frame] * np.tensordot(seen.phasors.real, lasting**2, lasting.ndim).clip(1e-9))
    return Tracks(displacement, np.array(confidence), np.array(amplitudes) / amplitudes[0])
