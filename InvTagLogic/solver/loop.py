"""Coordinate descent with a diffusion prior (CDDP): run a preset's steps in turn, and keep each one's work."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..checkpoints import Checkpoints
from ..progress import Progress, ProgressCallback
from . import anatomy, calibration, finding, tag_refinement, tracking, uncertainty
from .cost import step_seconds
from .estimate import Update
from .presets import planned_steps
from .run import Run

STEPS: dict[str, tuple[Callable[[Run, int], Update], str]] = {
    "find_series": (finding.find_series, "Finding the tags"),
    "refine_tags": (tag_refinement.refine_tags, "Finding the tags"),
    "fit_blur": (calibration.fit_blur, "Finding the blur"),
    "first_anatomy": (anatomy.first_anatomy, "Estimating the anatomy"),
    "uncertainty": (uncertainty.anatomy_uncertainty, "Sampling the uncertainty"),
    "track": (tracking.track, "Tracking frame {frame} of {last}"),
    "refit_anatomy": (anatomy.refit_anatomy, "Refitting the anatomy to all frames"),
    "refine": (tracking.refine, "Refining frame {frame} of {last}"),
}


def run_steps(run: Run, progress: ProgressCallback | None, checkpoints: Checkpoints | None) -> None:
    frames = run.scans.frame_count
    plan = planned_steps(run.preset, frames)
    seconds = [step_seconds(name, run.preset, run.scans.study) for name, _ in plan]

    def report(stage: str, number: int, share: float) -> None:
        if progress is not None:
            progress(Progress(stage, (sum(seconds[:number]) + share * seconds[number]) / sum(seconds), str(run.device)))

    for number, (name, frame) in enumerate(plan):
        step, stage = STEPS[name]
        run.report = partial(report, stage.format(frame=frame, last=frames - 1), number)
        key = f"{number:03} {name} {frame}"
        update = checkpoints.load(key) if checkpoints else None
        if update is None:
            run.report(0.0)
            update = step(run, frame)
            if checkpoints:
                checkpoints.save(key, update)
        run.estimate.apply(update, frame)
        if "origins_mm" not in update:
            run.forget()
