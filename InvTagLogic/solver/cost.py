"""The time and memory that a run will take, from the scans' sizes alone. It imports no torch."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..core.study import Study
from .kinds import SLICES, VOLUME, expected_kind
from .presets import PAPER_SHAPE, PRESETS, Preset, planned_steps

# Measured on two cores of an AMD EPYC with no bfloat16. These do not depend on the scans' size.
START_SECONDS, FINDING_SECONDS, CALIBRATION_STEP_SECONDS, FRAME_SECONDS = 3.0, 1.2, 0.8, 0.2
BASE_GB = 0.55
# These are per million voxels of anatomy.
DENOISING_SECONDS, PASS_SECONDS, TRACKING_SECONDS, WRITING_SECONDS = 0.45, 0.06, 0.03, 0.22
SLICE_TRACKING_SECONDS, SLICE_REFINING_SECONDS, SLICE_WRITING_SECONDS = 5.0, 3.5, 5.5
PHASE_SECONDS = 2.5
WORKING_GB, FRAME_GB, PAPER_GB, SLICE_GB = 0.12, 0.045, 0.3, 0.6


@dataclass(frozen=True)
class _Rates:
    """Of one kind of scan."""

    tracking_seconds: float
    refining_seconds: float
    newton_step_seconds: float
    writing_seconds: float
    calibration_share: float
    working_gb: float
    frame_gb: float


_RATES = {
    VOLUME: _Rates(TRACKING_SECONDS, TRACKING_SECONDS, TRACKING_SECONDS, WRITING_SECONDS, 1, WORKING_GB, FRAME_GB),
    SLICES: _Rates(SLICE_TRACKING_SECONDS, SLICE_REFINING_SECONDS, 0, SLICE_WRITING_SECONDS, 1 / 3, SLICE_GB, 0),
}


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory_gb: float


def estimate_cost(study: Study, preset: str = "standard") -> Cost:
    """For two CPU cores."""
    chosen, frames = PRESETS[preset], study.frame_count
    size = _million_voxels(study, chosen)
    solving = sum(step_seconds(name, chosen, study) for name, _ in planned_steps(chosen, frames, expected_kind(study)))
    writing = FRAME_SECONDS + size * _RATES[expected_kind(study)].writing_seconds
    return Cost(START_SECONDS + solving + frames * writing, BASE_GB + size * _gb_per_million_voxels(study, chosen))


def step_seconds(name: str, preset: Preset, study: Study) -> float:
    size, kind = _million_voxels(study, preset), expected_kind(study)
    rates, frames = _RATES[kind], min(study.frame_count, preset.anatomy_frames) if kind.keeps_tissue else 1

    def anatomy(denoisings: int, steps: int, frames: int) -> float:
        return size * (denoisings * DENOISING_SECONDS + (steps + 3) * frames * PASS_SECONDS)

    def tracking(steps: int, seconds: float) -> float:
        return FRAME_SECONDS / 2 + size * (seconds + steps * rates.newton_step_seconds)

    evolution = preset.population * min(preset.generations, 12) * (0.005 + size * PASS_SECONDS)
    return {
        "find_series": FINDING_SECONDS + 0.1 * size,
        "fit_blur": CALIBRATION_STEP_SECONDS * preset.calibration_steps * rates.calibration_share,
        "first_anatomy": anatomy(0, 3 * preset.first_rounds, 1),
        "paper_start": 0.3 * size,
        "paper_psf": evolution,
        "paper_tags": evolution,
        "paper_fading": evolution / 2,
        "paper_anatomy": size * preset.ddim_steps * (3 * DENOISING_SECONDS + PASS_SECONDS),
        "paper_motion": preset.adam_steps * (0.02 + 2 * size * PASS_SECONDS),
        "refine_tags": 0.1,
        "track_phase": size * study.frame_count * PHASE_SECONDS,
        "uncertainty": anatomy(10, 0, frames),
        "refit_anatomy": anatomy(preset.refit_rounds, preset.refit_rounds * preset.refit_steps, frames),
        "track": tracking(preset.tracking_steps, rates.tracking_seconds),
        "refine": tracking(preset.refining_steps, rates.refining_seconds),
    }[name]


def _gb_per_million_voxels(study: Study, preset: Preset) -> float:
    if preset.is_paper:
        return PAPER_GB
    rates = _RATES[expected_kind(study)]
    refits = any("refit_anatomy" in phase.steps for phase in preset.schedule)
    return rates.working_gb + rates.frame_gb * min(study.frame_count, preset.anatomy_frames) * refits


def _million_voxels(study: Study, preset: Preset) -> float:
    if preset.is_paper and preset.pad:
        return math.prod(PAPER_SHAPE) / 1e6
    grid = study.series[0].grid
    extent_mm = np.where(np.array(grid.shape) > 1, grid.shape * grid.spacing_mm, 1)
    at_1_mm = float(np.prod(extent_mm)) / 1e6
    return min(at_1_mm / min(float(grid.spacing_mm.min()), 1.0) ** 3, max(at_1_mm, 30.0))
