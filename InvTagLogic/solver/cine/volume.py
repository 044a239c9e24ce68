"""The cine of a volume, φ* a."""

from __future__ import annotations

from functools import partial

from ...core.geometry import Volume
from ...core.result import Result
from ..run import Run
from .result import assembled


def cine(run: Run, frame: int) -> Volume:
    """In the first series' intensities."""
    estimate = run.estimate
    moved = estimate.warp(frame)(estimate.knots) if frame else estimate.anatomy
    assert moved is not None
    return Volume(moved.clamp(min=0).mul_(run.scans.scales[0]).cpu().numpy(), estimate.model.region)


def result(run: Run) -> Result:
    return assembled(run.scans, run.estimate, partial(cine, run), run.preset.motion_mm, run.preset.squarings)
