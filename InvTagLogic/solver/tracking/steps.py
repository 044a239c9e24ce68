"""β, θ ← argmin L_rec for one frame of a volume (lines 12 to 15 of Algorithm 1), by Gauss-Newton."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...motion.alignment import align, outline_of
from ...motion.model import Iterate, MotionModel
from ...physics.slabs import side_by_side
from ...physics.tags import Fading
from ..estimate import Estimate, Update
from ..run import Run
from ..scans import Scans
from ..warm_start import earlier_motion
from .fading import polish_fading, search_fading
from .intensity import IntensityTerm
from .tracker import Effort, Tracker, voxel_mm

TRACKED_MM, REFINED_MM = 0.1, 0.025
"""The steps below which tracking and refining end."""
LEAST_MOTION_MM, SPECTRUM_GROWTH = 0.1, 2
"""The prior is widened for each frame. One that has collapsed, as after frames at rest, lets no motion start."""
JUMP_SHARE = 1 / 3
"""Of the outline's smoothing. A smaller jump of the whole body is within the outline's own error."""


def track(run: Run, frame: int) -> Update:
    """Start from the best of the motions that the frames before suggest."""
    tracker = Tracker(run.estimate, run.preset, run.seed, run.report)
    model, fading = tracker.model, run.estimate.frames[frame - 1].fading
    term, starts = IntensityTerm(run.scans, run.estimate, run.preset, frame), tracker.predictions(frame)
    jumps = list(_jumps(run.scans, run.estimate, frame, starts[:2]))
    if run.start is not None:
        starts.append(earlier_motion(run.start, frame, model, starts[min(frame, 2) - 1]))
    start = _best(term, model, starts + jumps, fading)
    spectrum = np.maximum(SPECTRUM_GROWTH * start.spectrum, model.prior.broad(LEAST_MOTION_MM))
    effort = Effort(run.preset.tracking_steps, TRACKED_MM, search_fading)
    return Update(motion=tracker.fitted(term, replace(start, spectrum=spectrum), fading, effort))


def refine(run: Run, frame: int) -> Update:
    """Fit a tracked frame again, to the residual of the full model."""
    tracker, fading = Tracker(run.estimate, run.preset, run.seed, run.report), run.estimate.frames[frame].fading
    term = IntensityTerm(run.scans, run.estimate, run.preset, frame)
    term.take_fine_residual(run.estimate.origins_mm(frame), fading)
    # Detail that is finer than the voxels comes in by short steps.
    settled_mm = REFINED_MM * min(1, run.preset.node_mm / voxel_mm(run.estimate.calibration)) ** 2
    effort = Effort(run.preset.refining_steps, settled_mm, polish_fading)
    return Update(motion=tracker.fitted(term, tracker.stored(frame), fading, effort))


def _best(term: IntensityTerm, model: MotionModel, starts: list[Iterate], fading: list[Fading]) -> Iterate:
    if len(starts) == 1:
        return starts[0]
    mismatches = side_by_side(lambda one: term.mismatch(model.origins_mm(one), fading), starts, model.network.device)
    return starts[int(np.argmin(list(mismatches)))]


def _jumps(scans: Scans, estimate: Estimate, frame: int, predictions: list[Iterate]) -> Iterator[Iterate]:
    """The predictions with another rigid part, if the body's outline says that it has jumped."""
    known = estimate.calibration
    now, before = side_by_side(
        lambda n: outline_of(scans.read(0, n), known.series[0]), (frame, frame - 1), scans.device
    )
    jump, corners = predictions[0].rigid @ align(now, before), np.c_[known.region.corners_mm, np.ones(8)].T
    if min(np.abs((jump - one.rigid) @ corners).max() for one in predictions) > JUMP_SHARE * now.sigma_mm:
        yield from (replace(one, rigid=jump) for one in predictions)
