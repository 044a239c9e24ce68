"""Coordinate descent with a diffusion prior, the paper's Algorithm 1, for g = h(γ) * φ(θ)*[a f(β)(q(α))] + noise.

    first frame     tags α                  tags/
                    blur γ                  blur/
                    anatomy a               anatomy/
    later frames    fading β and motion θ   tracking/
    return          φ* a, φ and γ           cine/

A preset (`presets.py`) orders the steps, and the kind of scan (`kinds.py`) says which function takes each.
`paper/` has the steps just as the paper takes them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.checkpoints import Checkpoints
from ..core.geometry import Grid, Volume
from ..core.misfit import Misfit
from ..core.progress import Progress, ProgressCallback
from ..core.result import Result
from .anatomy.steps import first_anatomy, refit_anatomy
from .anatomy.uncertainty import anatomy_uncertainty
from .blur.steps import fit_blur
from .cine import slices as slice_cine
from .cine import volume as volume_cine
from .cine.misfit import model_misfits
from .cost import step_seconds
from .estimate import Update
from .kinds import SLICES, VOLUME
from .paper import first_frame, later_frames
from .presets import planned_steps
from .run import Run
from .tags.refinement import refine_tags
from .tags.steps import find_series
from .tracking import slice_steps
from .tracking.steps import refine, track

Step = Callable[[Run, int], Update]
"""Takes the run and a frame, and changes neither."""
MOST_FIRST_LOOK_VOXELS = 2_000_000


@dataclass(frozen=True)
class Method:
    """What one kind of scan does at each step after its tags are found, and how its result is made."""

    refine_tags: Step
    fit_blur: Step
    first_anatomy: Step
    track: Step
    refine: Step
    refit_anatomy: Step
    uncertainty: Step
    cine: Callable[[Run, int], Volume]
    result: Callable[[Run], Result]
    misfits: Callable[[Run], list[list[Misfit]]]


def skip(run: Run, frame: int) -> Update:
    return Update()


METHODS = {
    VOLUME: Method(
        refine_tags,
        fit_blur,
        first_anatomy,
        track,
        refine,
        refit_anatomy,
        anatomy_uncertainty,
        volume_cine.cine,
        volume_cine.result,
        model_misfits,
    )
}
METHODS[SLICES] = replace(
    METHODS[VOLUME],
    refine_tags=skip,  # with no second view of the tissue, the anatomy takes up the tags' whole error
    track=slice_steps.track,
    refine=slice_steps.refine,
    cine=slice_cine.cine,
    result=slice_cine.result,
)


def method_of(run: Run) -> Method:
    return METHODS[run.estimate.calibration.kind]


def _by_kind(name: str) -> Step:
    return lambda run, frame: getattr(method_of(run), name)(run, frame)


STEPS: dict[str, tuple[Step, str]] = {
    "find_series": (find_series, "Finding the tags"),
    "refine_tags": (_by_kind("refine_tags"), "Finding the tags"),
    "fit_blur": (_by_kind("fit_blur"), "Finding the blur"),
    "first_anatomy": (_by_kind("first_anatomy"), "Estimating the anatomy"),
    "track": (_by_kind("track"), "Tracking frame {frame} of {last}"),
    "refine": (_by_kind("refine"), "Refining frame {frame} of {last}"),
    "refit_anatomy": (_by_kind("refit_anatomy"), "Refitting the anatomy to all frames"),
    "uncertainty": (_by_kind("uncertainty"), "Sampling the uncertainty"),
    "paper_start": (first_frame.start, "Finding the tags"),  # line 3 of Algorithm 1
    "paper_psf": (first_frame.fit_psf, "Finding the blur"),  # line 5
    "paper_tags": (first_frame.fit_tags, "Fitting the tags"),  # line 6
    "paper_anatomy": (first_frame.sample_anatomy, "Sampling the anatomy"),  # line 7
    "paper_fading": (later_frames.fit_fading, "Tracking frame {frame} of {last}"),  # line 14
    "paper_motion": (later_frames.fit_motion, "Tracking frame {frame} of {last}"),  # line 15
}


def run_steps(run: Run, progress: ProgressCallback | None, checkpoints: Checkpoints | None) -> None:
    frames = run.scans.frame_count
    plan = planned_steps(run.preset, frames)
    seconds = [step_seconds(name, run.preset, run.scans.study) for name, _ in plan]
    restored = False

    def report(stage: str, number: int, share: float, finished: int | None = None) -> None:
        nonlocal restored
        if progress is not None:
            fraction = (sum(seconds[:number]) + share * seconds[number]) / sum(seconds)
            look = None if finished is None else (finished, partial(first_look, run, finished))
            progress(Progress(stage, fraction, str(run.device), look, restored))
        restored = False

    for number, (name, frame) in enumerate(plan):
        step, stage = STEPS[name]
        stage = stage.format(frame=frame, last=frames - 1)
        run.report = partial(report, stage, number)
        key = f"{number:03} {name} {frame}"
        arrays = checkpoints.load(key) if checkpoints else None
        if arrays is None:
            run.report(0.0)
            arrays = dict(step(run, frame))
            if checkpoints:
                checkpoints.save(key, arrays)
        else:
            restored = True
        run.estimate.apply(arrays, frame)
        if frame != (plan[number + 1][1] if number + 1 < len(plan) else 0):
            report(stage, number, 1.0, frame)


def first_look(run: Run, frame: int) -> Volume:
    """A frame's cine so far, small enough to show at once."""
    cine = method_of(run).cine(run, frame)
    step = 1 + (cine.voxels.size > MOST_FIRST_LOOK_VOXELS)
    voxels = np.ascontiguousarray(cine.voxels[::step, ::step, ::step])
    return Volume(voxels, Grid(voxels.shape, cine.grid.affine * [step, step, step, 1]))


def result_of(run: Run) -> Result:
    return method_of(run).result(run)


def misfits_of(run: Run) -> list[list[Misfit]]:
    """Indexed [frame][series]."""
    return method_of(run).misfits(run)
