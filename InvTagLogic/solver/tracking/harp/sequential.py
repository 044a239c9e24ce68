"""uₜ from uₜ₋₁, frame by frame. A phase tells the motion only to within a tag period; this settles which period."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .mechanics import Mechanics
from .phase import PhaseTerm, carried, persisting, smoothed
from .settings import NODES_PER_PERIOD, Stiffness
from .unwrapping import unwrapped

MOMENTUM = 0.7
"""The share of the last step that is expected again."""
MEMORY = 0.65
"""The share of the last frame's displacement that the prior leaves alone. Errors in untagged places fade with it."""
START_PERIODS = 0.3
"""The window that smooths the expected displacement."""
CONSENSUS_PERIODS = 0.18
"""The first step follows the mean phase in this window, so that neighbours choose the same tag."""
SEARCH_PERIODS = (-0.9, -0.6, -0.3, 0.0, 0.3, 0.6)
"""The steps of the farthest tissue that are tried."""
STEPS, CG_STEPS = 3, 20
Prepare = Callable[[int, np.ndarray, np.ndarray], None]
"""Hears a frame, its expected displacement and the presence of tags, before the frame is read."""


def _expected(term: PhaseTerm, frame: int, found: list[np.ndarray], presence: np.ndarray) -> np.ndarray:
    """The motion goes on, or as a whole it grows or shrinks, as a heart's does abruptly. The best of those."""
    latest = found[-1]
    farthest = max(float((np.linalg.norm(latest, axis=0) * presence).max()), 0.1)
    scales = 1 + np.float32(SEARCH_PERIODS) * NODES_PER_PERIOD / farthest
    trials = [
        latest + MOMENTUM * (latest - found[max(frame - 2, 0)]),
        *(scale * latest for scale in scales if scale > 0),
    ]
    matches = [(term.observe(frame, trial).match * presence).sum() for trial in trials]
    return trials[int(np.argmax(matches))]


def follow(term: PhaseTerm, stiffness: Stiffness, prepare: Prepare) -> tuple[np.ndarray, np.ndarray]:
    """The displacement and the presence of tags, in each frame."""
    found = [np.zeros_like(term.rest)]
    presences = [term.observe(0, found[0]).presence]
    for frame in range(1, term.frame_count):
        displacement = _expected(term, frame, found, presences[-1])
        prepare(frame, displacement, presences[-1])
        # Started afresh from a smooth motion, a frame does not inherit a slip of the one before.
        weight = presences[-1][None] + 0.02
        displacement = smoothed(displacement * weight, START_PERIODS) / smoothed(weight, START_PERIODS)
        seen = term.observe(frame, displacement)
        presence = persisting(seen.presence, presences[-1])
        phases = np.angle(smoothed(seen.phasors * presence, CONSENSUS_PERIODS))
        error = seen.displacement_of(np.array([unwrapped(one, presence) for one in phases]))
        for _ in range(STEPS):
            prior, weight = Mechanics(stiffness, presence, displacement), term.precision[frame] * presence
            force = prior.swelling_force(displacement) - prior.bending(displacement - MEMORY * found[-1])
            displacement = displacement + prior.step(weight, force - weight * error, 1.0, CG_STEPS)
            seen = term.observe(frame, displacement)
            presence = persisting(seen.presence * seen.coherence, presences[-1])
            error = carried(seen.error, displacement, presence)
        found.append(displacement)
        presences.append(presence)
    return np.array(found), np.array(presences)
