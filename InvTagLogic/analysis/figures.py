"""The figures that the quality checks judge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry import Volume
from ..io.study import Study
from ..misfit import Misfit
from .strain_maps import StrainMaps
from .tag_lines import TagLines

TISSUE_SIGNAL = 0.2
"""As a share of the brightest signal."""
LOST_TAGS = 0.7
"""A residual of this share of the tags' own RMS is what a miss by a ninth of a period leaves."""
LEAST_MISS = 0.05
"""As a share of the signal. Faint tags are outweighed by the anatomy's own errors."""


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
        slipped = (excess > LOST_TAGS * tags) & (excess > 2 * misfit.noise) & (excess > LEAST_MISS * signal)
        return Fit(
            _rms(residual) / misfit.noise if misfit.noise > 0 else None,
            100 * np.sqrt(max(_rms(residual) ** 2 - misfit.noise**2, 0)) / _rms(signal),
            _rms(tags) / misfit.noise if misfit.noise > 0 else None,
            100 * float(slipped.mean()),
        )


def fits_of(strain: StrainMaps, study: Study, misfit: Sequence[Sequence[Misfit]]) -> list[list[Fit | None]]:
    """Indexed [frame][series]."""
    fits = [[Fit.of(one) for one in frame] for frame in misfit]
    if strain.flat_axis is None:
        return fits
    # What flows through a slice leaves a residual however good the tracking, so the tags are read instead.
    normal_lps = strain.tissue.grid.axes[:, strain.flat_axis]
    lines = [TagLines(strain.result, n, strain.tissue) for n in range(len(study.series))]
    for frame, motion in enumerate(strain.result.to_reference):
        for n, (series, fit) in enumerate(zip(study.series, fits[frame], strict=True)):
            if fit:
                missed = lines[n].missed_percent(Volume(series.frames[frame], series.grid), motion, frame, normal_lps)
                fits[frame][n] = replace(fit, slipped_percent=missed)
    return fits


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
