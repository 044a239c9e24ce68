"""Whole turns of a phase. The fastest tissue may step by over half a tag period, which only its neighbours can tell."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ....optim.thin_plate import differences
from ...tags.fit import masked_unwrap

LEAST_PRESENCE = 0.1
TORN_RAD = 3.0
"""A tear counts the same however wide it is."""
STEP_COST = 0.022
"""Of a radian of phase at one node, against that of a radian of difference between two."""


def _tear(difference: np.ndarray) -> np.ndarray:
    return np.minimum(abs(difference), TORN_RAD)


def unwrapped(phase: np.ndarray, presence: np.ndarray, precision: float = 1.0) -> np.ndarray:
    """Each patch that unwrapping turns is turned only if that lowers Σ tear(∇ phase) + cost Σ |phase|.

    So a tear within a wall is closed, while the border of two tissues that slide, which is torn anyway, is left.
    Noise also makes tears, so a frame of low `precision` is turned less readily.
    """
    mask = presence > LEAST_PRESENCE
    if not (mask & (np.abs(phase) > np.pi / 2)).any():
        return phase
    turns = np.rint((masked_unwrap(phase, mask) - phase) / (2 * np.pi)) * mask
    islands, count = ndimage.label(mask)
    turns -= np.r_[0, np.rint(ndimage.median(turns, islands, np.arange(1, count + 1)))][islands]
    slopes = differences(phase.shape, 1)
    for turn in (-1, 1):
        patches, count = ndimage.label(turns == turn)
        turned = phase + np.float32(2 * np.pi * turn) * (patches > 0)
        change = np.bincount(
            patches.ravel(), (STEP_COST / precision**3 * presence * (abs(turned) - abs(phase))).ravel(), count + 1
        )
        for slope in slopes:
            torn = slope.least(presence) * (_tear(slope(turned)) - _tear(slope(phase)))
            change += np.bincount(-slope.least(-patches).ravel(), torn.ravel(), count + 1)
        phase = np.where(change[patches] < 0, turned, phase)
    return phase
