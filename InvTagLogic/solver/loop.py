"""Coordinate descent with a diffusion prior (CDDP): run a preset's steps in turn, and keep each one's work."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..core.checkpoints import Checkpoints
from ..core.progress import Progress, ProgressCallback
from . import anatomy, calibration, finding, tag_refinement, tracking, uncertainty
from .cost import step_seconds
from .estimate import Update
from .outputs import first_look
from .paper import first_frame, later_frames
from .presets import planned_steps
from .run import Run

STEPS: dict[str, tuple[Callable[[Run, int], Update], str]] = {
    "find_series": (finding.find_series, "Finding the tags"),
    "refine_tags": (tag_refinement.refine_tags, "Finding the tags"),
    "fit_blur": (calibration.fit_blur, "Finding the blur"),
    "first_anatomy": (anatomy.first_anatomy, "Estimating the anatomy"),
    "paper_start": (first_frame.start, "Finding the tags"),
    "paper_psf": (first_frame.fit_psf, "Finding the blur"),
    "paper_tags": (first_frame.fit_tags, "Fitting the tags"),
    "paper_anatomy": (first_frame.sample_anatomy, "Sampling the anatomy"),
    "paper_fading": (later_frames.fit_fading, "Tracking frame {frame} of {last}"),
    "paper_motion": (later_frames.fit_motion, "Tracking frame {frame} of {last}"),
    "uncertainty": (uncertainty.anatomy_uncertainty, "Sampling the uncertainty"),
    "track": (tracking.track, "Tracking frame {frame} of {last}"),
    "refit_anatomy": (anatomy.refit_anatomy, "Refitting the anatomy to all frames"),
    "refine": (tracking.refine, "Refining frame {frame} of {last}"),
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
        update = checkpoints.load(key) if checkpoints else None
        if update is None:
            run.report(0.0)
            update = step(run, frame)
            if checkpoints:
                checkpoints.save(key, update)
        else:
            restored = True
        run.estimate.apply(update, frame)
        if update and "origins_mm" not in update:
            run.forget()
        if frame != (plan[number + 1][1] if number + 1 < len(plan) else 0):
            report(stage, number, 1.0, frame)
