"""The figures that the quality checks judge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry import Volume
from ..misfit import Misfit
from .strain_maps import StrainMaps

TISSUE_SIGNAL = 0.2
"""As a share of the brightest signal."""
LOST_TAGS = 0.7
"""A residual of this share of the tags' own RMS is what a miss by a ninth of a period leaves."""


@dataclass(frozen=True)
class Fit:
    """Of one series in one frame, in tissue."""

    residual_to_noise: float | None
    unexplained_percent: float
    """The residual beyond the noise, against the signal."""
    tags_to_noise: float | None
    slipped_percent: float
    """The share of tissue in which the model's tags do not lie on the scan's."""

    @staticmethod
    def of(misfit: Misfit) -> Fit | None:
        """None where the series saw nothing."""
        signal = np.nan_to_num(misfit.signal.voxels)
        if not (signal > 0).any():
            return None
        tissue = (signal > TISSUE_SIGNAL * np.percentile(signal[signal > 0], 99)) & np.isfinite(misfit.residual.voxels)
        residual, tags, signal = misfit.residual.voxels[tissue], misfit.tag_signal.voxels[tissue], signal[tissue]
        excess = np.sqrt(np.maximum(residual**2 - misfit.noise**2, 0))
        slipped = (excess > LOST_TAGS * tags) & (excess > 2 * misfit.noise) & (excess > 0.1 * signal)
        return Fit(
            _rms(residual) / misfit.noise if misfit.noise > 0 else None,
            100 * np.sqrt(max(_rms(residual) ** 2 - misfit.noise**2, 0)) / _rms(signal),
            _rms(tags) / misfit.noise if misfit.noise > 0 else None,
            100 * float(slipped.mean()),
        )


def folded_percent(strain: StrainMaps, frame: int) -> float:
    change = strain.sampled(frame).measure("volume_change")
    return 100 * float((change <= -1).mean()) if change.size else 0.0


def tracks_mm(from_reference: Sequence[Volume], tissue: Volume, count: int = 4000) -> np.ndarray:
    """The displacement of some tissue in every frame: (frames, points, 3)."""
    inside = np.flatnonzero(tissue.voxels)
    chosen = np.random.default_rng(0).choice(inside, min(count, len(inside)), replace=False)
    points_mm = tissue.grid.positions(np.stack(np.unravel_index(chosen, tissue.grid.shape), -1))
    return np.stack([motion.sample(points_mm) for motion in from_reference])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))
