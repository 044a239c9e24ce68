"""Reads strongly deformed tags again, in a frame that is warped back to the reference.

A wall at end-systole stretches its tags out of their band, so that the network takes them for anatomy. Warped by the
motion that is known so far, they are nearly as they were printed.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ....motion.lattice import box_around, deformation_gradient, inverted, sampled
from ...tags.slices import Slices, demodulated, separated
from .phase import PhaseTerm, smoothed, unit
from .settings import NODES_PER_PERIOD

LEAST_STRAIN, STRAIN_PERIODS = 0.08, 0.7
"""Tags are read again around where the size of ∇u, in this window, is more."""
MARGIN_NODES = round(2 * NODES_PER_PERIOD)
WINDOW_PERIODS = 0.3


def strained(displacement: np.ndarray, presence: np.ndarray) -> np.ndarray:
    """(axes, points): the nodes of tagged tissue that is clearly deformed, where they began and where they are."""
    gradient = deformation_gradient(displacement) - np.eye(2, dtype=np.float32)[..., None, None]
    is_strained = smoothed((np.linalg.norm(gradient, axis=(0, 1)) * presence)[None], STRAIN_PERIODS)[0] > LEAST_STRAIN
    began = np.array(np.nonzero(is_strained))
    return np.hstack([began, began + displacement[:, is_strained]])


def compensate(
    slices: Slices, k: int, term: PhaseTerm, frame: int, displacement: np.ndarray, presence: np.ndarray
) -> None:
    """Improves the harmonic and untagged images of slice `k` in one frame, as far as that gives stronger tags."""
    pitch, harmonics = term.pitch_px, term.harmonics
    if not (nodes := strained(displacement, presence)).size:
        return
    box = box_around(nodes * pitch, round(MARGIN_NODES * pitch), slices.grid.shape[:2])
    places = np.mgrid[box].astype(np.float32)
    forward = pitch * sampled(smoothed(displacement, WINDOW_PERIODS), places / pitch)
    back = inverted(forward, sampled(presence[None], places / pitch)[0])
    began = np.indices(back.shape[1:], np.float32) + back
    ramps = [np.minimum(np.arange(n), np.arange(n)[::-1]) / harmonics.period_px for n in back.shape[1:]]
    for s, own in enumerate(slices.tags_of_series):
        order = int(harmonics.orders[frame, own][0])
        waves = order * harmonics.waves[own]
        warped = ndimage.map_coordinates(slices.scans[s, frame, ..., k], places + forward, mode="nearest")
        untagged, found = separated(slices.network, warped, waves)
        found = demodulated(found, order * slices.carriers[own, *box, k], waves[0])
        found = sampled(found, began, "zeros") * unit(np.tensordot(waves, back, 1))
        before, cine = harmonics.images[frame, own][:, *box], slices.untagged[s, frame, ..., k][box]
        new, old = (
            ndimage.gaussian_filter(np.square(abs(one)).sum(0), WINDOW_PERIODS * harmonics.period_px) ** 2
            for one in (found, before)
        )
        share = new / (new + old + 1e-20) * np.outer(ramps[0].clip(0, 1), ramps[1].clip(0, 1))
        before += share * (found - before)
        cine += (2 * share - 1).clip(0) * (ndimage.map_coordinates(untagged, began, mode="nearest").clip(0) - cine)
