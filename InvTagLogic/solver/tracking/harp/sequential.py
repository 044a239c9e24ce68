"""uₜ from uₜ₋₁, frame by frame. A phase tells the motion only to within a tag period; this settles which period."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .mechanics import Mechanics
from .phase import PhaseTerm, carried, persisting, smoothed
from .settings import NODES_PER_PERIOD, Stiffness
from .unwrapping import unwrapped

MOMENTUM = 0.7
"""The share of the last step that is expected again."""
MEMORY = 0.55
"""The share of the last frame's displacement that the prior leaves alone. Errors in untagged places fade with it."""
START_PERIODS = 0.3
"""The window that smooths the expected displacement."""
CONSENSUS_PERIODS = 0.18
"""The first step follows the mean phase in this window, so that neighbours choose the same tag."""
SEARCH_PERIODS = (-0.8, -0.4, 0.0, 0.4)
"""The steps of the farthest tissue that are tried."""
MOST_SCALE, SPEEDING = 2.0, 0.2
"""The most that a motion is scaled up, and the share of it that the last step must be for it not to shrink."""
RETURNED, RETURN_BONUS = 0.7, 0.12
"""A motion whose square ends under this share of its largest may have gone back to rest, which is preferred by so
much of a match in each frame."""
SLIPPED_SHARE = 0.03
STEPS, CG_STEPS = 3, 20
Prepare = Callable[[int, np.ndarray, np.ndarray], None]
"""Hears a frame, its expected displacement and the presence of tags, before the frame is read."""


def follow(term: PhaseTerm, stiffness: Stiffness, prepare: Prepare) -> tuple[np.ndarray, np.ndarray]:
    """The displacement and the presence of tags, in each frame.

    A heart relaxes faster than it contracts, and its tags are faint by then. So the last frames are also followed
    backwards, from rest, until the two agree. They replace the slip between them as far as they fit as well.
    """
    rest, count = np.zeros_like(term.rest), term.frame_count
    first = term.observe(0, rest).presence
    later, later_presences = zip(*_followed(term, stiffness, range(1, count), first, prepare), strict=True)
    found, presences = np.array([rest, *later]), np.array([first, *later_presences])
    lasting = term.lasting(presences)
    travel = np.square(found).sum(1) * lasting**2
    peak = int(np.square(travel).reshape(count, -1).sum(1).argmax())
    if not travel[-1].sum() < RETURNED * travel[peak].sum():
        return found, presences
    frames, weight = range(count - 1, peak, -1), travel[peak] ** 2 / np.square(travel[peak]).sum()
    back, gains = [], [0.0]
    backwards = _followed(term, stiffness, frames, lasting, lambda *_: None)
    for frame, (one, presence) in zip(frames, backwards, strict=True):
        if (weight * (np.linalg.norm(one - found[frame], axis=0) > NODES_PER_PERIOD / 2)).sum() < SLIPPED_SHARE:
            break
        better = term.observe(frame, one).match - term.observe(frame, found[frame]).match
        back.append((frame, one, presence))
        gains.append(gains[-1] + float((better * weight).sum()) + RETURN_BONUS)
    for frame, one, presence in back[: int(np.argmax(gains))]:
        found[frame], presences[frame] = one, presence
    return found, presences


def _followed(
    term: PhaseTerm, stiffness: Stiffness, frames: range, before: np.ndarray, prepare: Prepare
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Through `frames`, from rest and from the presence of tags `before` them."""
    found, presences = [np.zeros_like(term.rest)] * 2, [before]
    for frame in frames:
        displacement = _expected(term, frame, found[-1], found[-2], presences[-1])
        prepare(frame, displacement, presences[-1])
        # Started afresh from a smooth motion, a frame does not inherit a slip of the one before.
        weight = presences[-1][None] + 0.02
        displacement = smoothed(displacement * weight, START_PERIODS) / smoothed(weight, START_PERIODS)
        seen = term.observe(frame, displacement)
        presence = persisting(seen.presence, presences[-1])
        phases = np.angle(smoothed(seen.phasors * presence, CONSENSUS_PERIODS))
        error = seen.displacement_of(
            np.array([unwrapped(one, presence, term.precision[frame] / term.precision.max()) for one in phases])
        )
        for _ in range(STEPS):
            prior, weight = Mechanics(stiffness, presence, displacement), term.precision[frame] * presence
            force = prior.swelling_force(displacement) - prior.bending(displacement - MEMORY * found[-1])
            displacement = displacement + prior.step(weight, force - weight * error, 1.0, CG_STEPS)
            seen = term.observe(frame, displacement)
            presence = persisting(seen.presence * seen.coherence, presences[-1])
            error = carried(seen.error, displacement, presence)
        found.append(displacement)
        presences.append(presence)
        yield displacement, presence


def _expected(term: PhaseTerm, frame: int, latest: np.ndarray, earlier: np.ndarray, presence: np.ndarray) -> np.ndarray:
    """The motion goes on, or as a whole it grows or shrinks. The best of those, in tissue that has gone far."""
    travel = np.linalg.norm(latest, axis=0) * presence
    scales = 1 + np.array(SEARCH_PERIODS, np.float32) * NODES_PER_PERIOD / max(float(travel.max()), 0.1)
    # Tissue that is speeding outwards does not turn at once, though a tag further back would fit as well.
    is_speeding = ((latest - earlier) * latest * presence).sum() > SPEEDING * (latest**2 * presence).sum()
    trials = [
        latest + MOMENTUM * (latest - earlier),
        *(one * latest for one in np.unique(scales.clip(is_speeding, MOST_SCALE))),
    ]
    matches = [(term.observe(frame, trial).match * travel**2).sum() for trial in trials]
    return trials[int(np.argmax(matches))]
