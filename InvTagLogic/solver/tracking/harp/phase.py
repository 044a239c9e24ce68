"""The data term of harmonic phase (HARP; Osman et al. 1999): tissue keeps the phase that it was tagged with.

θₜ(X + uₜ(X)) = θ₀(X)
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ....motion.lattice import sampled
from ...tags.harmonics import TISSUE_AMPLITUDE, Harmonics
from .settings import NODES_PER_PERIOD

FAINT, CLEAR = 0.05, 0.4
"""The amplitudes, as shares of a frame's strong tags, between which tags become present."""
GROWTH, INFLOW = 1.6, 0.15
"""By what factor and what amount a node's presence may rise in a frame. Blood does not get its tags back."""
PRINTED_PERIODS, SURROUNDINGS_PERIODS = 0.15, 1.5
"""The window in which the first frame's phase is read, and that for places where it shows no tags."""
OWN_PERIODS, SLIDING_PERIODS = 0.2, 1.0
"""The window of a place's own motion, and the reach of its neighbours'."""
SLIDING_SHARE, STILL_RAD = 0.34, 0.3
"""A place is still if its largest squared phase is under this share of theirs. The second is a phase's own error."""


def persisting(presence: np.ndarray, before: np.ndarray) -> np.ndarray:
    return np.minimum(presence, GROWTH * before + INFLOW)


def carried(error: np.ndarray, displacement: np.ndarray, presence: np.ndarray) -> np.ndarray:
    """A phase tells an error in the reference frame's lengths. F = I + ∇u takes it to the frame's own."""
    slopes = np.array([np.gradient(part) for part in displacement]).clip(-0.5, 1)
    return error + presence * (slopes * error).sum(1)


def smoothed(values: np.ndarray, periods: float) -> np.ndarray:
    """(channels, *nodes) under a Gaussian of so many tag periods."""
    sigmas = [0] + [periods * NODES_PER_PERIOD] * (values.ndim - 1)
    return ndimage.gaussian_filter(values, sigmas, mode="nearest", truncate=3)


def unit(angle: np.ndarray) -> np.ndarray:
    """exp(i angle), several times as fast."""
    single = angle.astype(np.float32)
    return np.cos(single) + 1j * np.sin(single)


@dataclass(frozen=True, eq=False)
class Observation:
    """What a frame shows where the nodes are thought to be."""

    phasors: np.ndarray
    """(tags, *nodes): the angle is n k·(u - true u), and the size is 1 for the frame's strong tags."""
    waves: np.ndarray
    """n k: (tags, axes)"""

    @property
    def amplitude(self) -> np.ndarray:
        """Tissue shows every tag, while an edge can mimic one."""
        return np.abs(self.phasors).prod(0) ** np.float32(1 / len(self.phasors))

    @property
    def presence(self) -> np.ndarray:
        """From 0 in air and blood to 1 in tissue with clear tags."""
        return ((self.amplitude - FAINT) / (CLEAR - FAINT)).clip(0, 1) ** 1.5

    @property
    def error(self) -> np.ndarray:
        """u - true u, to the nearest tag."""
        return self.displacement_of(np.angle(self.phasors))

    def displacement_of(self, phases: np.ndarray) -> np.ndarray:
        return np.tensordot(np.linalg.pinv(self.waves), phases, 1)

    @property
    def match(self) -> np.ndarray:
        """The cosine of the phase error where tags are clear, and 0 where there are none."""
        return (self.phasors.real / np.maximum(abs(self.phasors), CLEAR)).mean(0)

    @property
    def coherence(self) -> np.ndarray:
        """1 on the tags, and 0 halfway between them."""
        return np.cos(np.angle(self.phasors) / 2).prod(0) ** 2


class PhaseTerm:
    def __init__(self, harmonics: Harmonics, half_precision_rad: float) -> None:
        self.harmonics, self.frame_count = harmonics, len(harmonics.images)
        self.pitch_px = harmonics.period_px / NODES_PER_PERIOD
        self.waves = (harmonics.waves * self.pitch_px).astype(np.float32)
        shape = np.ceil((np.array(harmonics.images.shape[2:]) - 1) / self.pitch_px).astype(int) + 1
        self.rest = np.indices(shape, np.float32)
        thinned: list[Any] = [slice(None, None, int(self.pitch_px) + 1)] * len(shape)
        amplitudes = np.abs(harmonics.images[..., *thinned])
        first = amplitudes[0].mean(0)
        tagged = first >= TISSUE_AMPLITUDE * np.percentile(first, 99)
        self.levels = np.percentile(amplitudes[:, :, tagged], 90, axis=-1).clip(1e-6).astype(np.float32)
        """(frames, tags): the amplitude of strong tags."""
        self.precision = 1 / (1 + (harmonics.noise / self.levels.mean(1) / half_precision_rad) ** 2)
        """Of each frame's phases, against those of a frame with no noise."""
        self._kept = np.ones((self.frame_count, *shape), np.float32)
        self.printed = self._printed_phases()
        self._kept = self._beside_nothing_faster()
        for along, size in zip(self.rest * self.pitch_px, harmonics.images.shape[2:], strict=True):
            # Within a period of the image's edge, a phase is read from half a window, and is biased.
            self._kept *= (np.minimum(along, size - 1 - along) / harmonics.period_px).clip(0, 1) ** 2

    def _at(self, frame: int, nodes: np.ndarray) -> np.ndarray:
        found = sampled(self.harmonics.images[frame], nodes * self.pitch_px, "zeros")
        return found * sampled(self._kept[frame, None], nodes) / self.levels[frame].reshape(-1, *[1] * len(nodes))

    def _orders(self, frame: int) -> np.ndarray:
        return self.harmonics.orders[frame].astype(np.float32).reshape(-1, *[1] * len(self.rest))

    def _printed_phases(self) -> np.ndarray:
        """θ₀ beyond its plane wave. Fat is printed off the water's phase, and field errors bend the lines."""
        bends = sampled(self.harmonics.bends, self.rest * self.pitch_px)
        first = self._at(0, self.rest) * unit(-self._orders(0) * bends)
        around = smoothed(first, SURROUNDINGS_PERIODS) + 1e-3
        return bends + np.angle(smoothed(first, PRINTED_PERIODS) + FAINT * around / abs(around)) / self._orders(0)

    def _beside_nothing_faster(self) -> np.ndarray:
        """In each frame, zero where tissue that was still so far borders on moving tissue, as a chest on a heart.

        The two slide along each other. With no data on one side, the other is not held back.
        """
        seen = [self.observe(frame, 0 * self.rest) for frame in range(self.frame_count)]
        presence = np.array([one.presence for one in seen])
        # A place that tissue only passes through may show it just when it has gone a whole period.
        stays = (2 * self.lasting(presence > 0.2) - 1).clip(0, 1)
        is_tissue = (3 * self.lasting(presence)).clip(0, 1)
        reach = 2 * round(SLIDING_PERIODS * NODES_PER_PERIOD) + 1
        own, kept = 0 * stays, []
        for one, tagged, precision in zip(seen, presence, self.precision / self.precision.max(), strict=True):
            lead, weight = smoothed(np.stack([np.square(np.angle(one.phasors)).mean(0) * tagged, tagged]), OWN_PERIODS)
            own = np.maximum(own, precision * lead / (weight + 0.1))
            fastest = smoothed(ndimage.maximum_filter(own * is_tissue, reach)[None], OWN_PERIODS)[0]
            kept.append(1 / (1 + (stays * SLIDING_SHARE * fastest / (own + STILL_RAD**2)) ** 4))
        return np.array(kept, np.float32)

    def lasting(self, presence: np.ndarray) -> np.ndarray:
        """The mean of (frames, *nodes) over the frames after the first."""
        return np.tensordot(self.precision[1:] / self.precision[1:].sum(), presence[1:], 1)

    def observe(self, frame: int, displacement: np.ndarray) -> Observation:
        expected = self._orders(frame) * (self.printed - np.tensordot(self.waves, displacement, 1))
        phasors, orders = self._at(frame, self.rest + displacement) * unit(-expected), self.harmonics.orders
        # Twice as many lines in the first frame leave it open which of them are the tags.
        phasors[(orders[frame] < orders[0]) & (phasors.real.reshape(len(phasors), -1).sum(1) < 0)] *= -1
        return Observation(phasors, orders[frame, :, None].astype(np.float32) * self.waves)
