"""All frames of one slice or volume, from its harmonic images to the motion and the confidence in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from ....motion.lattice import box_around, unfolded
from ...tags.slices import Slices
from .compensation import MARGIN_NODES, compensate
from .joint import fitted
from .pattern import PatternTerm
from .phase import PhaseTerm, persisting, smoothed
from .sequential import Prepare, follow
from .settings import PhaseSettings

# Each pair holds the values at which the confidence is 0 and 1.
PRESENCE, KEPT_AMPLITUDE = (0.0, 0.6), (0.35, 0.7)
ALIGNMENT = 0.2, 0.6
"""The mean cosine between the tags and where the motion puts them. Noise that is fitted reaches the first."""
ALIGNMENT_PERIODS, AMPLITUDE_PERIODS = 0.8, 0.4
MOVING_NODES = 0.5
"""The whole pattern is fitted around tissue that travels farther."""
INNER_POWER = 2.5


@dataclass(frozen=True, eq=False)
class Tracks:
    displacement: np.ndarray
    """(frames, axes, *nodes)"""
    confidence: np.ndarray
    """(frames, *nodes), at the nodes' places in the reference frame."""
    contrast: np.ndarray
    """(frames, tags): the amplitude of each tag in tissue that keeps it, over that in the first frame."""
    correction: np.ndarray | None = None
    """Like `displacement`: the part of it that came from fitting the whole pattern."""


def track_volume(term: PhaseTerm, settings: PhaseSettings, prepare: Prepare) -> Tracks:
    return _judged(term, *_by_harmonics(term, settings, prepare))


def track_slice(term: PhaseTerm, settings: PhaseSettings, slices: Slices, k: int) -> Tracks:
    displacement, presence = _by_harmonics(term, settings, partial(compensate, slices, k, term))
    lasting = term.lasting(presence)
    moving = smoothed((lasting * (np.linalg.norm(displacement, axis=1).max(0) > MOVING_NODES))[None], 1)[0]
    box = box_around(np.array(np.nonzero(moving >= moving.max() / 5)), MARGIN_NODES, lasting.shape)
    pattern, within = PatternTerm(term, slices, k, box), displacement[1:, :, *box]
    taper, by_harmonics = np.zeros_like(lasting), displacement.copy()
    taper[box] = 1
    taper = (2 * ndimage.uniform_filter(taper, 2 * MARGIN_NODES - 1, mode="nearest")[box] - 1).clip(0)
    # The pattern adds detail but is noisier, and is another one while a deep tag shows doubled.
    share = np.sqrt(term.precision / term.precision[1:].max()) * (term.harmonics.orders == 1).all(1)
    for _ in range(settings.pattern_rounds):
        error, weight = (part[..., *box] for part in _observed(term, displacement, presence))
        error += share[1:, None, None, None] * (pattern.errors(within, lasting[box]) - error)
        within += taper * (fitted(within, error, weight, term.precision[1:], settings.fine) - within)
    return replace(_judged(term, displacement, presence), correction=displacement - by_harmonics)


def _by_harmonics(term: PhaseTerm, settings: PhaseSettings, prepare: Prepare) -> tuple[np.ndarray, np.ndarray]:
    displacement, presence = follow(term, settings.step, prepare)
    for _ in range(settings.rounds):
        error, weight = _observed(term, displacement, presence)
        displacement[1:] = fitted(displacement[1:], error, weight, term.precision[1:], settings.whole)
    return displacement, presence


def _observed(term: PhaseTerm, displacement: np.ndarray, presence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error and its weight in the frames after the first. `presence` is brought up to date."""
    errors, amplitudes = [], [presence[0]]
    for frame in range(1, term.frame_count):
        seen = term.observe(frame, displacement[frame])
        presence[frame] = persisting(seen.presence * seen.coherence, presence[frame - 1])
        errors.append(seen.error)
        amplitudes.append(seen.amplitude)
    # Blur carries a wall's phase beyond its edge, where it would flatten the wall's stretch.
    amplitude = term.lasting(np.array(amplitudes))
    inner = (amplitude / (ndimage.maximum_filter(amplitude, 3) + 1e-9)) ** INNER_POWER
    return np.array(errors), presence[1:] * inner


def _judged(term: PhaseTerm, displacement: np.ndarray, presence: np.ndarray) -> Tracks:
    """Confidence is the presence of tags, times how well the motion lays them on those of the reference frame."""
    lasting = term.lasting(presence)
    displacement = np.array([unfolded(one, lasting) for one in displacement])
    confidence, amplitudes = np.empty_like(presence), np.empty_like(term.levels)
    strongest_later = np.zeros_like(lasting)
    for frame in reversed(range(term.frame_count)):
        seen, share = term.observe(frame, displacement[frame]), term.precision[frame] / term.precision.max()
        # A faded frame cannot tell blood from tissue at a single node, but the other frames can.
        tagged = np.minimum(share * presence[frame] + (1 - share) * lasting, 1 if frame < 2 else 3 * lasting)
        along, whole = (smoothed(part * lasting, ALIGNMENT_PERIODS) for part in (seen.phasors.real, abs(seen.phasors)))
        alignment = share * (along / (whole + 1e-9)).min(0) + (1 - share) * along.sum() / (whole.sum() + 1e-9)
        # Tags only fade. Where they come back later, the tissue is out of the slice now, or the motion has left it.
        amplitude = smoothed(seen.amplitude[None], AMPLITUDE_PERIODS)[0] * term.levels[frame].mean()
        strongest_later = np.maximum(strongest_later, amplitude)
        kept = (amplitude + term.harmonics.noise / 2) / (strongest_later + 1e-9)
        confidence[frame] = _ramp(tagged, PRESENCE) * _ramp(alignment, ALIGNMENT) * _ramp(kept, KEPT_AMPLITUDE)
        amplitudes[frame] = term.levels[frame] * np.tensordot(seen.phasors.real, lasting**2, lasting.ndim).clip(1e-9)
    return Tracks(displacement, confidence, amplitudes / amplitudes[0])


def _ramp(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    return ((values - ends[0]) / (ends[1] - ends[0])).clip(0, 1)
