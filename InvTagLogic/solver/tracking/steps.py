"""β, θ ← argmin L_rec for one frame of a volume (lines 12 to 15 of Algorithm 1), by Gauss-Newton."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from ...motion.alignment import align, outline_of
from ...motion.model import Iterate, MotionModel
from ...physics.separable import as_tensor
from ...physics.slabs import side_by_side
from ...physics.tags import Fading
from ...priors.total_variation import TotalVariation
from ..estimate import Estimate, Update
from ..run import Run
from ..scans import Scans
from ..warm_start import earlier_motion
from .fading import polish_fading, search_fading
from .intensity import IntensityTerm, LowPassModel
from .tracker import Effort, Tracker, voxel_mm

TRACKED_MM, REFINED_MM = 0.1, 0.025
"""The steps below which tracking and refining end."""
LEAST_MOTION_MM, SPECTRUM_GROWTH = 0.1, 2
"""The prior is widened for each frame. One that has collapsed, as after frames at rest, lets no motion start."""
CLEAR_TAGS = 10.0
"""Tags whose contrast is so many times the noise are tracked to about a hundredth of their period."""
JUMP_SHARE = 1 / 3
"""Of the outline's smoothing. A smaller jump of the whole body is within the outline's own error."""


def track(run: Run, frame: int) -> Update:
    return _tracked(run, frame, IntensityTerm(run.scans, run.estimate, run.preset, frame))


def _tracked(run: Run, frame: int, term: IntensityTerm) -> Update:
    """Start from the best of the motions that the frames before suggest."""
    tracker = Tracker(run.estimate, run.preset, run.seed, run.report)
    model, fading = tracker.model, run.estimate.frames[frame - 1].fading
    starts = tracker.predictions(frame)
    jumps = list(_jumps(run.scans, term.coarse, frame, starts[:2]))
    if run.start is not None:
        starts.append(earlier_motion(run.start, frame, model, starts[min(frame, 2) - 1]))
    # To stay, or to turn back, is to go where a frame before was.
    known = {n: run.estimate.frames[frame - back].origins_mm for n, back in ((0, 1), (2, 2)) if back <= frame}
    start = _best(term, model, starts + jumps, known, fading)
    spectrum = np.maximum(SPECTRUM_GROWTH * start.spectrum, model.prior.broad(LEAST_MOTION_MM))
    effort = Effort(run.preset.tracking_steps, TRACKED_MM, search_fading)
    return Update(motion=tracker.fitted(term, replace(start, spectrum=spectrum), fading, effort))


def refine(run: Run, frame: int) -> Update:
    return _refined(run, frame, IntensityTerm(run.scans, run.estimate, run.preset, frame))


def _refined(run: Run, frame: int, term: IntensityTerm) -> Update:
    """Fit a tracked frame again, to the residual of the full model."""
    tracker, fading = Tracker(run.estimate, run.preset, run.seed, run.report), run.estimate.frames[frame].fading
    term.take_fine_residual(run.estimate.origins_mm(frame), fading)
    # Detail that is finer than the voxels comes in by short steps.
    settled_mm = REFINED_MM * min(1, run.preset.node_mm / voxel_mm(run.estimate.calibration)) ** 2
    effort = Effort(run.preset.refining_steps, settled_mm, polish_fading)
    return Update(motion=tracker.fitted(term, tracker.stored(frame), fading, effort))


def retrack(run: Run, frame: int) -> Update:
    """Track a frame with faint tags afresh, on the anatomy of all frames.

    The first anatomy holds its one frame's noise. That does not fade with the tags, and ends up passing for motion.
    Refining alone does not undo it, since the prior's spectrum has been learned from that motion.
    """
    pairs = zip(run.estimate.frames[frame].fading, run.estimate.calibration.series, strict=True)
    if all(fading.contrast * series.gain > CLEAR_TAGS * series.noise for fading, series in pairs):
        return Update()
    trial = replace(run, estimate=copy(run.estimate.kept(_with_smoothed_anatomy)), report=lambda share: None)
    trial.estimate.frames = dict(run.estimate.frames)
    term = IntensityTerm(run.scans, trial.estimate, run.preset, frame)
    term.remove_shading(run.estimate.origins_mm(frame), run.estimate.frames[frame].fading)
    trial.estimate.apply(_tracked(trial, frame, term), frame)
    return _refined(trial, frame, term)


def _with_smoothed_anatomy(estimate: Estimate) -> Estimate:
    """Texture as faint as the noise is partly that noise, which would hold each frame to the motion that it had."""
    assert estimate.anatomy is not None
    noise = float(np.mean([series.noise for series in estimate.calibration.series]))
    smoothed = Estimate(estimate.device)
    smoothed.calibration, smoothed.model = estimate.calibration, estimate.model
    smoothed.anatomy = TotalVariation().denoise(estimate.anatomy, noise)
    return smoothed


def _best(
    term: IntensityTerm, model: MotionModel, starts: list[Iterate], known: dict[int, np.ndarray], fading: list[Fading]
) -> Iterate:
    """`known` has φ of some of the starts."""
    if len(starts) == 1:
        return starts[0]

    def mismatch(n: int) -> float:
        return term.mismatch(as_tensor(known[n], device) if n in known else model.origins_mm(starts[n]), fading)

    device = model.network.device
    mismatches = side_by_side(mismatch, range(len(starts)), device)
    return starts[int(np.argmin(list(mismatches)))]


def _jumps(scans: Scans, coarse: LowPassModel, frame: int, predictions: list[Iterate]) -> Iterator[Iterate]:
    """The predictions with another rigid part, if the body's outline says that it has jumped."""
    view = coarse.model.views[0]
    now, before = (
        outline_of(coarse.scans(scans, n)[0][0], replace(view.model, grid=view.samples)) for n in (frame, frame - 1)
    )
    jump, corners = predictions[0].rigid @ align(now, before), np.c_[coarse.model.region.corners_mm, np.ones(8)].T
    if min(np.abs((jump - one.rigid) @ corners).max() for one in predictions) > JUMP_SHARE * now.sigma_mm:
        yield from (replace(one, rigid=jump) for one in predictions)
