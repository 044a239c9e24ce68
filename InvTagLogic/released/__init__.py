"""Functions and classes of earlier releases that now take other arguments, or that no run uses any more.

`moved` serves them by their old paths.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from torch import Tensor

from ..core.geometry import Volume
from ..core.result import Result
from ..motion.model import MotionModel
from ..optim.evolution import Bounds
from ..physics.forward import SeriesModel
from ..solver.anatomy.likelihood import DataTerm
from ..solver.anatomy.steps import anatomy_frames, likelihood_of, low_pass_mean
from ..solver.estimate import Update
from ..solver.kinds import SLICES
from ..solver.loop import outputs_of
from ..solver.paper.first_frame import FirstFrameLoss
from ..solver.paper.later_frames import LaterFrameLoss
from ..solver.paper.parameters import SharedParameters, evolution_of, psf_axes
from ..solver.run import Run
from ..solver.tags import refinement
from ..solver.tags.steps import tagged_series
from ..solver.tracking import steps
from ..solver.tracking.intensity import IntensityTerm, LowPassModel
from ..solver.tracking.tracker import motion_model_of, motion_uncertainty
from ..solver.warm_start import with_earlier_blur
from . import slice_phase, slice_steps

SLICE_TRACKING_SECONDS, SLICE_REFINING_SECONDS = 5.0, 3.5


def with_tags(run: Run, index: int) -> SeriesModel:
    return tagged_series(run.scans, run.tag_spacing_hint_mm, run.seed, index)


def refine_tags(run: Run, frame: int) -> Update:
    return Update() if run.estimate.calibration.kind is SLICES else refinement.refine_tags(run, frame)


def _steps_of(run: Run) -> ModuleType:
    return slice_steps if run.estimate.calibration.kind is SLICES else steps


def track(run: Run, frame: int) -> Update:
    return _steps_of(run).track(run, frame)


def refine(run: Run, frame: int) -> Update:
    return _steps_of(run).refine(run, frame)


def cine_frame(run: Run, frame: int) -> Volume:
    return outputs_of(run).cine(run, frame)


def chosen_frames(run: Run) -> list[int]:
    return anatomy_frames(run.scans, run.estimate, run.preset)


def data_term(run: Run, frames: Sequence[int]) -> DataTerm:
    return likelihood_of(run.scans, run.estimate, frames, run.seed)


def anatomy_knots(run: Run) -> Tensor:
    return run.estimate.knots


def read_cropped(run: Run, frame: int, series: int) -> Tensor:
    return run.scans.read_within(run.estimate.model, frame, series)


def smooth_start(run: Run) -> Tensor:
    return low_pass_mean(run.scans, run.estimate.model)


def motion_model(run: Run) -> MotionModel:
    return motion_model_of(run.estimate, run.preset.squarings)


def motion_error(run: Run, frame: int) -> Volume:
    return motion_uncertainty(run.estimate, run.preset.squarings, frame)


def earlier_blur(run: Run, start: Result, series: list[SeriesModel]) -> list[SeriesModel]:
    return with_earlier_blur(run.scans, start, series)


def evolve(run: Run, loss: Callable[[np.ndarray], float], bounds: Bounds, now: Sequence[float]) -> np.ndarray:
    return evolution_of(run.preset, run.seed).minimise(loss, bounds, now)


def axis_roles(run: Run, s: int) -> list[int]:
    return psf_axes(run.scans, run.estimate.calibration.series[s], s)


class CoarseModel(LowPassModel):
    def __init__(self, run: Run) -> None:
        super().__init__(run.estimate, run.preset.coarse_mm)


class CoarseFit(IntensityTerm):
    def __init__(self, run: Run, frame: int) -> None:
        super().__init__(run.scans, run.estimate, run.preset, frame)


class PhaseFit(slice_phase.PhaseFit):
    let_slide, discord = slice_phase.PhaseFit.allow_sliding, slice_phase.PhaseFit.phase_cost
    stirred = property(lambda self: self.peak_leads)


class Shared(SharedParameters):
    def __init__(self, run: Run) -> None:
        super().__init__(run.scans, run.estimate.calibration.series)


class FirstLoss(FirstFrameLoss):
    def __init__(self, run: Run) -> None:
        super().__init__(run.scans, run.estimate)


class FrameLoss(LaterFrameLoss):
    def __init__(self, run: Run, frame: int) -> None:
        super().__init__(run.scans, run.estimate, frame)
