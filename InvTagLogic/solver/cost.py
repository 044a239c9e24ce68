"""The time and memory that a run will take, from the scans' sizes alone. It imports no torch."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..core.study import Study
from ..moved import released_names
from .kinds import expected_kind
from .presets import PAPER_SHAPE, PRESETS, Preset, planned_steps

__getattr__ = released_names(__name__)

# Measured on two cores of an AMD EPYC with no bfloat16. These do not depend on the scans' size.
START_SECONDS, FINDING_SECONDS, CALIBRATION_STEP_SECONDS, FRAME_SECONDS = 3.0, 1.2, 0.8, 0.2
BASE_GB = 0.55
# These are per million voxels of anatomy.
DENOISING_SECONDS, PASS_SECONDS, TRACKING_SECONDS, WRITING_SECONDS = 0.45, 0.06, 0.03, 0.22
WORKING_GB, FRAME_GB, PAPER_GB = 0.1, 0.02, 0.3
# These are per million pixels of slices, over all series and frames.
PHASE_SECONDS, SLICE_WRITING_SECONDS, SLICE_GB = 5.0, 2.5, 0.08


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory_gb: float


def estimate_cost(study: Study, preset: str = "standard") -> Cost:
    """For two CPU cores."""
    chosen, frames = PRESETS[preset], study.frame_count
    size, kind = _million_voxels(study, chosen), expected_kind(study)
    solving = START_SECONDS + sum(step_seconds(name, chosen, study) for name, _ in planned_steps(chosen, frames, kind))
    if chosen.tracks_phase(kind):
        pixels = _million_pixels(study)
        return Cost(solving + pixels * SLICE_WRITING_SECONDS, BASE_GB + pixels * SLICE_GB)
    writing = FRAME_SECONDS + size * WRITING_SECONDS
    return Cost(solving + frames * writing, BASE_GB + size * _gb_per_million_voxels(study, chosen))


def step_seconds(name: str, preset: Preset, study: Study) -> float:
    size, keeps_tissue = _million_voxels(study, preset), expected_kind(study).keeps_tissue
    frames = min(study.frame_count, preset.anatomy_frames)

    def anatomy(denoisings: int, steps: int, frames: int) -> float:
        return size * (denoisings * DENOISING_SECONDS + (steps + 3) * frames * PASS_SECONDS)

    def tracking(steps: int) -> float:
        return FRAME_SECONDS / 2 + size * (1 + steps) * TRACKING_SECONDS

    rounds = len(preset.guided_steps)
    refit = anatomy(rounds, sum(preset.guided_steps) + rounds, frames)
    evolution = preset.population * min(preset.generations, 12) * (0.005 + size * PASS_SECONDS)
    return {
        "find_series": FINDING_SECONDS + 0.1 * size,
        "fit_blur": CALIBRATION_STEP_SECONDS * (preset.calibration_steps if keeps_tissue else 1),
        "first_anatomy": anatomy(0, 3 * preset.first_rounds, 1),
        "paper_start": 0.3 * size,
        "paper_psf": evolution,
        "paper_tags": 0.3 * size,
        "paper_fading": evolution / 2,
        "paper_anatomy": size * preset.ddim_steps * (3 * DENOISING_SECONDS + PASS_SECONDS),
        "paper_motion": preset.adam_steps * (0.005 + size * PASS_SECONDS / 3),
        # These do nothing unless the tags turn out bent or faint.
        "refine_tags": 0.1,
        "refit_blur": 0.1,
        "retrack": 0.01,
        "track_phase": _million_pixels(study) * PHASE_SECONDS,
        "uncertainty": refit,
        "refit_anatomy": refit,
        "track": tracking(preset.tracking_steps),
        "refine": tracking(preset.refining_steps),
    }[name]


def _gb_per_million_voxels(study: Study, preset: Preset) -> float:
    if preset.is_paper:
        return PAPER_GB
    refits = any("refit_anatomy" in phase.steps for phase in preset.schedule)
    return WORKING_GB + FRAME_GB * min(study.frame_count, preset.anatomy_frames) * refits


def _million_voxels(study: Study, preset: Preset) -> float:
    if preset.is_paper and preset.pad:
        return math.prod(PAPER_SHAPE) / 1e6
    grid = study.series[0].grid
    extent_mm = np.where(np.array(grid.shape) > 1, grid.shape * grid.spacing_mm, 1)
    at_1_mm = float(np.prod(extent_mm)) / 1e6
    return min(at_1_mm / min(float(grid.spacing_mm.min()), 1.0) ** 3, max(at_1_mm, 30.0))


def _million_pixels(study: Study) -> float:
    return study.frame_count * sum(math.prod(series.grid.shape) for series in study.series) / 1e6
