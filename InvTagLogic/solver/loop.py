"""Coordinate descent with a diffusion prior, the paper's Algorithm 1, for g = h(γ) * φ(θ)*[a f(β)(q(α))] + noise.

    first frame     tags α                  tags/
                    blur γ                  blur/
                    anatomy a               anatomy/
    later frames    fading β and motion θ   tracking/
    return          φ* a, φ and γ           cine/

A preset (`presets.py`) orders the steps. Where later frames do not hold the first one's tissue (`kinds.py`), no one
anatomy explains them: the motion then comes from the tags' phase (tracking/harp/), and each frame is untagged.
`paper/` has the steps just as the paper takes them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.checkpoints import Checkpoints
from ..core.geometry import Grid, Volume
from ..core.misfit import Misfit
from ..core.progress import Progress, ProgressCallback
from ..core.result import Result
from .anatomy.steps import first_anatomy, refit_anatomy
from .anatomy.uncertainty import anatomy_uncertainty
from .blur.steps import fit_blur, refit_blur
from .cine import slices as slice_cine
from .cine import untagged
from .cine import volume as volume_cine
from .cine.misfit import model_misfits
from .cost import step_seconds
from .estimate import Update
from .kinds import SLICES, expected_kind
from .paper import first_frame, later_frames
from .presets import planned_steps
from .run import Run
from .tags.refinement import refine_tags
from .tags.steps import find_series
from .tracking.harp.steps import track_phase
from .tracking.steps import refine, retrack, track

Step = Callable[[Run, int], Update]
"""Takes the run and a frame, and changes neither."""
MOST_FIRST_LOOK_VOXELS = 2_000_000


@dataclass(frozen=True)
class Outputs:
    """How a run's result is made."""

    cine: Callable[[Run, int], Volume]
    result: Callable[[Run], Result]
    misfits: Callable[[Run], list[list[Misfit]]]


WARPED_VOLUME = Outputs(volume_cine.cine, volume_cine.result, model_misfits)
WARPED_SLICES = Outputs(slice_cine.cine, slice_cine.result, model_misfits)
UNTAGGED_FRAMES = Outputs(untagged.cine, untagged.result, lambda run: [])


def outputs_of(run: Run) -> Outputs:
    kind = run.estimate.calibration.kind
    if run.preset.tracks_phase(kind):
        return UNTAGGED_FRAMES
    return WARPED_SLICES if kind is SLICES else WARPED_VOLUME


STEPS: dict[str, tuple[Step, str]] = {
    "find_series": (find_series, "Finding the tags"),
    "refine_tags": (refine_tags, "Finding the tags"),
    "fit_blur": (fit_blur, "Finding the blur"),
    "refit_blur": (refit_blur, "Finding the blur"),
    "first_anatomy": (first_anatomy, "Estimating the anatomy"),
    "track": (track, "Tracking frame {frame} of {last}"),
    "refine": (refine, "Refining frame {frame} of {last}"),
    "track_phase": (track_phase, "Tracking the tags"),
    "refit_anatomy": (refit_anatomy, "Refitting the anatomy to all frames"),
    "retrack": (retrack, "Revisiting frames with faint tags"),
    "uncertainty": (anatomy_uncertainty, "Sampling the uncertainty"),
    "paper_start": (first_frame.start, "Finding the tags"),  # line 3 of Algorithm 1
    "paper_psf": (first_frame.fit_psf, "Finding the blur"),  # line 5
    "paper_tags": (first_frame.fit_tags, "Fitting the tags"),  # line 6
    "paper_anatomy": (first_frame.sample_anatomy, "Sampling the anatomy"),  # line 7
    "paper_fading": (later_frames.fit_fading, "Tracking frame {frame} of {last}"),  # line 14
    "paper_motion": (later_frames.fit_motion, "Tracking frame {frame} of {last}"),  # line 15
}


def run_steps(run: Run, progress: ProgressCallback | None, checkpoints: Checkpoints | None) -> None:
    frames, study = run.scans.frame_count, run.scans.study
    plan = planned_steps(run.preset, frames, expected_kind(study))
    restored, fraction, shown = False, 0.0, -1

    def report(stage: str, number: int, share: float, finished: int | None = None) -> None:
        nonlocal restored, fraction
        if progress is not None:
            seconds = [step_seconds(name, run.preset, study) for name, _ in plan]
            fraction = max(fraction, (sum(seconds[:number]) + share * seconds[number]) / sum(seconds))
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
        if number == 0:  # only the tags tell the kind of scan for sure
            plan[1:] = planned_steps(run.preset, frames, run.estimate.calibration.kind)[1:]
        is_finished = frame != (plan[number + 1][1] if number + 1 < len(plan) else 0) or name == "track_phase"
        if is_finished and frame > shown:
            shown = frame
            report(stage, number, 1.0, frame)


def first_look(run: Run, frame: int) -> Volume:
    """A frame's cine so far, small enough to show at once."""
    cine = outputs_of(run).cine(run, frame)
    step = 1 + (cine.voxels.size > MOST_FIRST_LOOK_VOXELS)
    voxels = np.ascontiguousarray(cine.voxels[::step, ::step, ::step])
    return Volume(voxels, Grid(voxels.shape, cine.grid.affine * [step, step, step, 1]))


def result_of(run: Run) -> Result:
    return outputs_of(run).result(run)


def misfits_of(run: Run) -> list[list[Misfit]]:
    """Indexed [frame][series]."""
    return outputs_of(run).misfits(run)
