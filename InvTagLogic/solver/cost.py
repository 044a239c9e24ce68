"""The time and memory that a run will take, from the scans' sizes alone. It imports no torch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..io.study import Study
from .presets import PRESETS, Preset, planned_steps

# Measured on two cores of an AMD EPYC. All but the first two are per million voxels of anatomy.
START_SECONDS = 5.0
CALIBRATION_SECONDS_PER_STEP = 1.2
DENOISING_SECONDS = 0.3
PASS_SECONDS = 0.09
TRACKING_SECONDS = 0.06
WRITING_SECONDS = 0.45
BASE_GB, WORKING_GB, FRAME_GB = 0.5, 0.2, 0.03


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory_gb: float


def estimate_cost(study: Study, preset: str = "standard") -> Cost:
    """For two CPU cores."""
    chosen, frames, size = PRESETS[preset], study.frame_count, _million_voxels(study)
    solving = sum(step_seconds(name, chosen, study) for name, _ in planned_steps(chosen, frames))
    refits = any("refit_anatomy" in phase.steps for phase in chosen.schedule)
    memory_gb = BASE_GB + size * (WORKING_GB + FRAME_GB * min(frames, chosen.anatomy_frames) * refits)
    return Cost(START_SECONDS + solving + WRITING_SECONDS * size * frames, memory_gb)


def step_seconds(name: str, preset: Preset, study: Study) -> float:
    size, frames = _million_voxels(study), min(study.frame_count, preset.anatomy_frames)

    def anatomy(rounds: int, steps: int, frames: int) -> float:
        return size * (rounds * DENOISING_SECONDS + (rounds * steps + 3) * frames * PASS_SECONDS)

    evolution = preset.population * min(preset.generations, 12) * (0.005 + size * PASS_SECONDS)
    return {
        "find_series": 0.3 * size,
        "fit_blur": CALIBRATION_SECONDS_PER_STEP * preset.calibration_steps,
        "first_anatomy": anatomy(preset.first_rounds, 3, 1),
        "paper_start": 0.3 * size,
        "paper_psf": evolution,
        "paper_tags": evolution,
        "paper_fading": evolution / 2,
        "paper_anatomy": size * preset.ddim_steps * (3 * DENOISING_SECONDS + PASS_SECONDS),
        "paper_motion": preset.adam_steps * (0.01 + 2 * size * PASS_SECONDS),
        "refine_tags": 0.1,
        "uncertainty": anatomy(10, 0, frames),
        "refit_anatomy": anatomy(preset.refit_rounds, preset.refit_steps, frames),
        "track": size * TRACKING_SECONDS * (preset.tracking_steps + 1),
        "refine": size * TRACKING_SECONDS * (preset.refining_steps + 1),
    }[name]


def _million_voxels(study: Study) -> float:
    grid = study.series[0].grid
    extent_mm = np.where(np.array(grid.shape) > 1, grid.shape * grid.spacing_mm, 1)
    at_1_mm = float(np.prod(extent_mm)) / 1e6
    return min(at_1_mm / min(float(grid.spacing_mm.min()), 1.0) ** 3, max(at_1_mm, 30.0))
