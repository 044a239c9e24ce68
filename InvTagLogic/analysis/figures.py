"""The figures that the quality checks judge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.geometry import Volume
from ..core.misfit import Misfit
from ..core.study import Study
from .strain_maps import StrainMaps
from .tag_lines import TagLines
from .tissue import nearest_values

TISSUE_SIGNAL = 0.2
"""As a share of the brightest signal."""
LOST_TAGS = 0.7
"""A residual of this share of the tags' own RMS is what a miss by a ninth of a period leaves."""
LEAST_MISS = 0.05, 0.2
"""Faint tags are outweighed by the anatomy's own errors, so a miss must stand out from the well-fitted tissue.
These shares of the signal bound what it must pass."""
SUSPECT_PERCENT = 1.0
CONFIRMING_PERCENT = 0.5
"""Tissue that is off by a whole period lies on a tag again, so only the rim of a slip misses the lines."""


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
    def of(misfit: Misfit, has_inflow: bool) -> Fit | None:
        """None where the series saw nothing. With inflow, only the best-fitted quarter of the tissue is judged."""
        signal = np.nan_to_num(misfit.signal.voxels)
        if not (signal > 0).any():
            return None
        tissue = (signal > TISSUE_SIGNAL * np.percentile(signal[signal > 0], 99)) & np.isfinite(misfit.residual.voxels)
        residual, tags, signal = misfit.residual.voxels[tissue], misfit.tag_signal.voxels[tissue], signal[tissue]
        excess = excess_of(misfit)[tissue]
        well_fitted = np.percentile(excess / signal, 25)
        least_miss = np.maximum(np.clip(3 * well_fitted, *LEAST_MISS) * signal, 2 * misfit.noise)
        slipped = excess > np.maximum(LOST_TAGS * tags, least_miss)
        overall = np.sqrt(max(_rms(residual) ** 2 - misfit.noise**2, 0)) / _rms(signal)
        return Fit(
            _rms(residual) / misfit.noise if misfit.noise > 0 else None,
            100 * float(well_fitted if has_inflow else overall),
            _rms(tags) / misfit.noise if misfit.noise > 0 else None,
            100 * float(slipped.mean()),
        )


def excess_of(misfit: Misfit) -> np.ndarray:
    """The residual beyond the noise."""
    return np.sqrt(np.maximum(misfit.residual.voxels**2 - misfit.noise**2, 0))


def fits_of(strain: StrainMaps, study: Study, misfit: Sequence[Sequence[Misfit]]) -> list[list[Fit | None]]:
    """Indexed [frame][series]."""
    in_plane = strain.flat_axis is not None
    fits = [[Fit.of(one, has_inflow=in_plane and frame > 0) for one in own] for frame, own in enumerate(misfit)]
    lines = [TagLines(strain.result, n, strain.tissue) for n in range(len(study.series))]
    for frame, own in enumerate(fits):
        for n, (series, fit) in enumerate(zip(study.series, own, strict=True)):
            # A rough anatomy, or what flows through a slice, also leaves a residual. The scan's own tags decide.
            if fit and (in_plane or fit.slipped_percent > SUSPECT_PERCENT):
                scan = Volume(series.frames[frame], series.grid)
                missed = lines[n].missed_percent(scan, strain.result.to_reference[frame], frame)
                is_confirmed = not in_plane and missed > CONFIRMING_PERCENT
                own[n] = replace(fit, slipped_percent=max(fit.slipped_percent, missed) if is_confirmed else missed)
    return fits


def folded_percent(strain: StrainMaps, frame: int, confidence: Sequence[Volume] | None = None) -> float:
    """Of the tissue, or of that in which there is some `confidence`."""
    deformation = strain.sampled(frame)
    change = deformation.measure("volume_change")
    if confidence is not None:
        change = change[
            nearest_values(confidence[frame], deformation.field.grid.positions(deformation.indices.T)) > 0.5
        ]
    return 100 * float((change <= -1).mean()) if change.size else 0.0


def tracks_mm(from_reference: Sequence[Volume], tissue: Volume, count: int = 4000) -> np.ndarray:
    """The displacement of some tissue in every frame: (frames, points, 3)."""
    inside = np.flatnonzero(tissue.voxels)
    chosen = np.random.default_rng(0).choice(inside, min(count, len(inside)), replace=False)
    points_mm = tissue.grid.positions(np.stack(np.unravel_index(chosen, tissue.grid.shape), -1))
    return np.stack([motion.sample(points_mm) for motion in from_reference])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))
