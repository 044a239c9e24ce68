"""How well the tags pin the motion down at each place, from 0 to 1, and how much of the tissue that matters is lost."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from ..core.geometry import Grid, Volume
from ..core.lazy import LazySequence
from ..core.misfit import Misfit
from ..core.result import Result
from .figures import excess_of
from .tissue import nearest_values

LOW = 0.25
"""Below this, the motion of a place is a guess."""
JUMP_PERIODS = 0.7
"""A step that differs by so much from the steps before and after it has gone from one tag to another."""
MOVING_PERIODS = 0.25
POINTS_PER_PERIOD = 2
SURE_PHASE_RAD = 0.7
"""The ratio of residual to tags at which the confidence is a half."""


def confidence_from_misfit(misfit: Sequence[Misfit]) -> Volume:
    """For a model that explains the intensities: its weakest series' tags against what is left over."""
    shares = []
    for one in misfit:
        tags = np.nan_to_num(one.tag_signal.voxels)
        left = np.hypot(np.nan_to_num(excess_of(one)), one.noise / 2)
        shares.append(1 / (1 + np.minimum(left / (SURE_PHASE_RAD * tags + 1e-9), 1e3) ** 4) * (tags > 0))
    return Volume(np.min(shares, 0).astype(np.float32), misfit[0].signal.grid)


class TrackedTissue:
    """Points of the reference frame, followed through a result that was tracked by the tags' phase."""

    def __init__(self, result: Result) -> None:
        assert result.confidence is not None
        self._result, self._own = result, result.confidence
        self.period_mm = min(
            tag["spacing_mm"] / (1 + (tag["depth"] > 0.9)) for series in result.info["series"] for tag in series["tags"]
        )
        grid = result.from_reference[0].grid
        steps = np.maximum(np.rint(self.period_mm / POINTS_PER_PERIOD / grid.spacing_mm), 1).astype(int)
        thinned = tuple(slice(None, None, step) for step in steps)
        self.tracks_mm = np.array([motion.voxels[thinned] for motion in result.from_reference])
        """(frames, i, j, k, 3)"""
        self.grid = Grid(self.tracks_mm.shape[1:4], grid.affine * [*steps, 1])
        rest_mm = self.grid.all_positions()
        self._seen = np.array([nearest_values(c, rest_mm + u) for c, u in zip(self._own, self.tracks_mm, strict=True)])
        self.is_slipped = self._slips()
        self.weight = self._weight()

    def _slips(self) -> np.ndarray:
        """Tissue that is off by a whole period lies on a tag again. Only the jump that took it there shows."""
        steps = np.diff(self.tracks_mm, axis=0)
        if len(steps) < 3:
            return np.zeros(self.tracks_mm.shape[:4], bool)
        before, after = np.concatenate([0 * steps[:1], steps[:-1]]), np.concatenate([steps[1:], steps[-2:-1]])
        jumps = steps - steps.clip(np.minimum(before, after), np.maximum(before, after))
        jumps *= np.linalg.norm(jumps, axis=-1, keepdims=True) > JUMP_PERIODS * self.period_mm
        is_off = np.linalg.norm(jumps.cumsum(0), axis=-1) > self.period_mm / 2
        return np.concatenate([np.zeros_like(is_off[:1]), is_off])

    def _weight(self) -> np.ndarray:
        """What matters is tissue that keeps its tags for longer than blood does, and of that, what moves."""
        later = self._seen[min(3, len(self._seen) - 1) :]
        tagged = (np.minimum(self._seen[0], later.max(0)) > 0.8) * later.mean(0)
        travel = np.linalg.norm(self.tracks_mm, axis=-1).max(0) / self.period_mm
        return tagged * (np.minimum(travel / MOVING_PERIODS / 2, 1) ** 4 + 1e-3)

    def _percent(self, mask: np.ndarray) -> float:
        return 100 * float((self.weight * mask).sum() / self.weight.sum()) if self.weight.any() else 100.0

    def lost_percent(self, frame: int) -> float:
        return self._percent(self._seen[frame] < LOW)

    def slipped_percent(self, frame: int) -> float:
        return self._percent(self.is_slipped[frame]) if self.weight.any() else 0.0

    def confidence(self) -> Sequence[Volume]:
        """The result's own, and zero where the tracking has slipped."""
        return LazySequence(
            len(self._own), partial(_without, self._own, self._result.to_reference, self.is_slipped, self.grid)
        )


def _without(
    own: Sequence[Volume], to_reference: Sequence[Volume], is_slipped: np.ndarray, grid: Grid, frame: int
) -> Volume:
    confidence = own[frame]
    if not is_slipped[frame].any():
        return confidence
    began_mm = confidence.grid.all_positions()
    began_mm += to_reference[frame].sample(began_mm)
    slipped = Volume(ndimage.binary_dilation(is_slipped[frame]).astype(np.float32), grid).sample(began_mm)
    return Volume((confidence.voxels * (1 - slipped)).astype(np.float32), confidence.grid)
