"""uₜ from uₜ₋₁, frame by frame. A phase tells the motion only to within a tag period; this settles which period."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .mechanics import Mechanics
from .phase import Observation, PhaseTerm, persisting, smoothed
from .settings import Stiffness

MOMENTUM = 0.6
"""The share of the last step that is expected again."""
MEMORY = 0.7
"""The share of the last frame's displacement that the prior leaves alone. Errors in untagged places fade with it."""
CONSENSUS_PERIODS = 0.4
"""The first step follows the mean phase in this window, so that neighbours choose the same tag."""
STEPS, CG_STEPS = 3, 15
Prepare = Callable[[int, np.ndarray, np.ndarray], None]
"""Hears a frame, its expected displacement and the presence of tags, before the frame is read."""


def follow(term: PhaseTerm, stiffness: Stiffness, prepare: Prepare) -> tuple[np.ndarray, np.ndarray]:
    """The displacement and the presence of tags, in each frame."""
    found = [np.zeros_like(term.rest)]
    presences = [term.observe(0, found[0]).presence]
    for frame in range(1, term.frame_count):
        displacement = found[-1] + MOMENTUM * (found[-1] - found[max(frame - 2, 0)])
        prepare(frame, displacement, presences[-1])
        seen = term.observe(frame, displacement)
        presence = persisting(seen.presence, presences[-1])
        seen = Observation(smoothed(seen.phasors * presence, CONSENSUS_PERIODS), seen.waves)
        for _ in range(STEPS):
            prior, weight = Mechanics(stiffness, presence, displacement), term.precision[frame] * presence
            force = prior.swelling_force(displacement) - prior.bending(displacement - MEMORY * found[-1])
            displacement = displacement + prior.step(weight, force - weight * seen.error, 1.0, CG_STEPS)
            seen = term.observe(frame, displacement)
            presence = persisting(seen.presence * seen.coherence, presences[-1])
        found.append(displacement)
        presences.append(presence)
    return np.array(found), np.array(presences)
