"""All frames at once: u(X, t) = Σ bₘ(t) cₘ(X), with temporal modes b that the motion itself shows.

The prior's covariance is a product of one in space and one in time. A strong mode is then smoothed little and a weak
one much, so that frames with clear tags pin down the faded ones, and tissue that was still stays still.
"""

from __future__ import annotations

import numpy as np

from ....optim.thin_plate import differences
from .mechanics import Mechanics
from .phase import carried
from .settings import Stiffness

ANY_MOTION, ANY_MOTION_FRAMES = 3e-3, 2.0
"""The variance and the time scale of motion that no mode has shown, as a share of the largest."""
WEAKEST_MODE = 3e-4
SLIDING_SLOPE = 0.5
"""A steeper slope is mostly sliding or a slip, and counts for no more."""
TYPICAL = 0.75
"""The prior is linearised at this share of the largest motion."""
MODE_STEPS = 35


def _scaled_gram(rows: np.ndarray) -> np.ndarray:
    gram = rows @ rows.T
    return gram / max(gram.diagonal().max(), 1e-9)


def temporal_covariance(displacement: np.ndarray, presence: np.ndarray) -> np.ndarray:
    """Of tagged tissue's displacement and of its strain alike: a wall may travel and thicken out of step."""
    count, strains = len(displacement), []
    for slope in differences(presence.shape, 1):
        own = slope(displacement)
        share = slope.least(presence) / np.sqrt(1 + np.square(own).sum(1).max(0) / SLIDING_SLOPE**2)
        strains.append((own * share).reshape(count, -1))
    shown = _scaled_gram(np.hstack(strains)) + _scaled_gram((displacement * presence).reshape(count, -1))
    apart = np.subtract.outer(range(count), range(count)) / ANY_MOTION_FRAMES
    return shown / 2 + ANY_MOTION * np.exp(-(apart**2) / 2)


def fitted(
    displacement: np.ndarray, error: np.ndarray, presence: np.ndarray, precision: np.ndarray, stiffness: Stiffness
) -> np.ndarray:
    """One Gauss-Newton step. Each array begins with the frames after the first; `error` is the data term's."""
    lasting, root = np.tensordot(precision / precision.sum(), presence, 1), np.sqrt(precision)
    covariance = temporal_covariance(displacement, lasting)
    variances, vectors = np.linalg.eigh((root[:, None] * covariance * root).astype(np.float32))
    is_kept = variances > WEAKEST_MODE * variances.max()
    each = (-1, *[1] * (displacement.ndim - 1))
    modes, scale = vectors[:, is_kept] / root[:, None], 1 / variances[is_kept].reshape(each)
    coefficients = np.tensordot(modes.T * precision, displacement, 1)
    now, weight = np.tensordot(modes, coefficients, 1), precision.reshape(each) * presence[:, None]
    error = np.array([carried(*pair, lasting) for pair in zip(error, displacement, strict=True)])
    prior, force = (
        Mechanics(stiffness, lasting, TYPICAL * now[covariance.diagonal().argmax()]),
        weight * (displacement - error - now),
    )
    for own, one, share in zip(force, now, precision, strict=True):
        own += share * prior.swelling_force(one)
    force = np.tensordot(modes.T, force, 1) - scale * prior.bending(coefficients)
    # These modes are nearly independent under the data too, so each is solved for by itself.
    coefficients += prior.step(np.tensordot(modes.T**2, weight, 1), force, scale, MODE_STEPS)
    return now + (np.tensordot(modes, coefficients, 1) - now).clip(-1, 1)  # the linearisation holds within a node
