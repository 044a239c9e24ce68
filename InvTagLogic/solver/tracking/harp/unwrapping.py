"""Whole turns of a phase. The fastest tissue may step by over half a tag period, which only its neighbours can tell."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ....optim.thin_plate import differences
from ...tags.fit import masked_unwrap

LEAST_PRESENCE = 0.1
TORN_RAD = 3.0
"""A tear counts the same however wide it is."""
STEP_COST = 0.005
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
    # A tear closes by turning either side of it. Unwrapping offers one side, and the phase's own sign offers both.
    trials = [
        (phase + np.float32(2 * np.pi * turn), patches)
        for turn in (-1, 1)
        for patches in (turns == turn, mask & (turn * phase < -np.pi / 2))
    ]
    cost = STEP_COST / precision**3
    while trials:
        found = [_best_turned(phase, presence, cost, *trial) for trial in trials]
        best = int(np.argmin([change for change, _ in found]))
        phase, trials = found[best][1], [one for n, one in enumerate(trials) if n != best and found[n][0] < 0]
    return phase


def _best_turned(
    phase: np.ndarray, presence: np.ndarray, cost: float, target: np.ndarray, mask: np.ndarray
) -> tuple[float, np.ndarray]:
    """The energy's change and the phase, with those patches of `mask` at `target` that lower it."""
    patches, count = ndimage.label(mask)
    turned = np.where(mask, target, phase)
    change = np.bincount(patches.ravel(), (cost * presence * (abs(turned) - abs(phase))).ravel(), count + 1)
    for slope in differences(phase.shape, 1):
        torn = slope.least(presence) * (_tear(slope(turned)) - _tear(slope(phase)))
        change += np.bincount(-slope.least(-patches).ravel(), torn.ravel(), count + 1)
    return float(change.clip(max=0).sum()), np.where(change[patches] < 0, turned, phase)
