"""Fading and motion of one frame of slices: by the tags' phase, and by intensity where all the tissue moves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..motion.model import Iterate
from ..physics.separable import as_tensor
from ..solver.estimate import Estimate, FrameMotion, Update
from ..solver.run import Run
from ..solver.tracking import steps
from ..solver.tracking.fading import polish_fading, search_fading
from ..solver.tracking.intensity import IntensityTerm
from ..solver.tracking.tracker import Effort, Tracker
from .slice_detail import DetailFit
from .slice_phase import PhaseFit

MOMENTUM = 0.5
SLICE_STEP_MM, LOCKED_STEP_MM = 3.0, 6.0
"""The prior on a slice's step: stiff until the lines are found, and then loose enough for a thickening wall."""
LOCKING_STEPS, POLISHING_STEPS = 3, 2
MOST_SLICE_MISFIT = 0.2
CLEAR_TRAVEL_MM = 0.5


def track(run: Run, frame: int) -> Update:
    by_phase = _track_phases(run, frame)
    if not _moves_throughout(run.estimate, frame, by_phase):
        return Update(motion=by_phase)
    # In textured tissue, faint tags say less than the anatomy does.
    term, found = IntensityTerm(run.scans, run.estimate, run.preset, frame), steps.track(run, frame).motion
    assert found is not None
    is_better = _misfit(term, found) < min(_misfit(term, by_phase), MOST_SLICE_MISFIT)
    return Update(motion=replace(found, memory=by_phase.memory | found.memory) if is_better else by_phase)


def refine(run: Run, frame: int) -> Update:
    motion = run.estimate.frames[frame]
    if not _moves_throughout(run.estimate, frame, motion):
        return Update()
    term, tracker = DetailFit(run, frame), Tracker(run.estimate, run.preset, run.seed, run.report)
    term.take_fine_residual(run.estimate.origins_mm(frame), motion.fading)
    if not _misfit(term, motion) < MOST_SLICE_MISFIT:
        return Update()
    effort = Effort(run.preset.refining_steps, steps.REFINED_MM, polish_fading)
    found = tracker.fitted(term, tracker.stored(frame), motion.fading, effort)
    return Update(motion=replace(found, memory=motion.memory | found.memory))


def _moves_throughout(estimate: Estimate, frame: int, motion: FrameMotion) -> bool:
    """A heart is too small a part of its slice for the misfit to show that blood has led its intensities astray."""
    usual_mm, most_mm = _travel_mm(estimate, motion)
    # Phases that slip in one frame do not make a heart of tissue that was seen to move throughout.
    earlier = (_travel_mm(estimate, estimate.frames[n]) for n in range(1, frame))
    return usual_mm > most_mm / 4 or any(usual > max(most / 4, CLEAR_TRAVEL_MM) for usual, most in earlier)


def _travel_mm(estimate: Estimate, motion: FrameMotion) -> tuple[float, float]:
    """How far the usual and the farthest of the well-measured tissue has gone."""
    travel_mm = np.linalg.norm(motion.origins_mm - estimate.frames[0].origins_mm, axis=0)
    information = motion.memory["information"]
    usual_mm, most_mm = np.percentile(travel_mm[information >= information.mean()], [50, 99])
    return float(usual_mm), float(most_mm)


def _misfit(term: IntensityTerm, motion: FrameMotion) -> float:
    return term.mismatch(as_tensor(motion.origins_mm, term.coarse.model.device), motion.fading) ** 0.5


def _track_phases(run: Run, frame: int) -> FrameMotion:
    """A heart fills little of its slice, so a spectrum learned from all of it would be far too stiff.

    The prior is a fixed one on the step from the frame before, which also carries tissue whose tags are faint.
    """
    tracker = Tracker(run.estimate, run.preset, run.seed, run.report)
    model, latest = tracker.model, tracker.stored(frame - 1)
    ahead = model.network.extrapolate(latest.weights, tracker.stored(max(frame - 2, 0)).weights, MOMENTUM)
    start = Iterate(ahead, latest.rigid, model.prior.broad(SLICE_STEP_MM), ahead)
    fit, fading = PhaseFit(run, frame), run.estimate.frames[frame - 1].fading
    # The waves of a deep tag change quickly as it fades.
    fading = fit.faded(model.origins_mm(start), fading, search_fading)
    fit.allow_sliding(fading)

    def stepped(iterate: Iterate, unwrap: bool) -> Iterate:
        halfway = model.halfway(iterate)
        curvature, force = fit.pull(model.origins_mm(iterate, halfway), fading, unwrap)
        return model.improved(iterate, halfway, curvature, force, run.preset.network_steps)[0]

    def settled(iterate: Iterate) -> Iterate:
        for _ in range(LOCKING_STEPS):
            iterate = stepped(iterate, False)
        return iterate

    # The fastest tissue may step by over half a period, which only its neighbours can tell.
    nearest, unwrapped = settled(start), settled(stepped(start, True))
    best = unwrapped if fit.prefers(model.origins_mm(unwrapped), model.origins_mm(nearest), fading) else nearest
    fit.lock(model.origins_mm(best), fading)
    best = replace(best, spectrum=model.prior.broad(LOCKED_STEP_MM))
    found = tracker.fitted(fit, best, fading, Effort(POLISHING_STEPS, 0.002, search_fading))
    return replace(found, memory=found.memory | fit.peak_leads)  # type: ignore[arg-type]
