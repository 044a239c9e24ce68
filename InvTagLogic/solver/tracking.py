"""The steps that fit one frame's motion and fading, with the anatomy fixed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from ..motion.newton import Guess, MotionModel
from ..physics.separable import as_tensor
from ..physics.slabs import side_by_side
from ..physics.tags import Fading
from .alignment import align, outline_of
from .coarse_fit import CoarseFit
from .estimate import FrameMotion, Update
from .fading_fit import FadingFit, polish_fading, search_fading
from .phase_fit import PhaseFit
from .run import Run
from .warm_start import earlier_motion

MOMENTUM = 0.8
SLICE_STEP_MM = 3.0
MOST_SLICE_MISFIT = 0.2


@dataclass(frozen=True)
class Effort:
    steps: int
    settled_mm: float
    """A fit ends early once a step moves the tissue by less than this."""
    fit_fading: FadingFit


def motion_model(run: Run) -> MotionModel:
    known = run.estimate.calibration
    return MotionModel(known.nodes, run.preset.squarings, np.array(known.unmeasured_lps or np.zeros(3)), run.device)


def track(run: Run, frame: int) -> Update:
    """Start from the best of several guesses that the frames before suggest."""
    if run.estimate.calibration.unmeasured_lps is not None:
        return _track_slices(run, frame)
    model, fit, fading = run.kept(motion_model), CoarseFit(run, frame), run.estimate.frames[frame - 1].fading
    guesses = list(_guesses(run, frame))
    mismatches = side_by_side(lambda guess: fit.mismatch(model.origins_mm(guess), fading), guesses, run.device)
    guess = guesses[int(np.argmin(list(mismatches))) if len(guesses) > 1 else 0]
    # A spectrum that has collapsed, as after frames at rest, would keep the motion from starting.
    guess = replace(guess, spectrum=np.maximum(2 * guess.spectrum, model.prior.broad(0.1)))
    return _fitted(run, fit, guess, fading, Effort(run.preset.tracking_steps, 0.1, search_fading))


def refine(run: Run, frame: int) -> Update:
    """Fit a tracked frame again, to the residual of the full model."""
    fit, fading = CoarseFit(run, frame), run.estimate.frames[frame].fading
    fit.take_fine_residual(run.estimate.origins_mm(frame), fading)
    if run.estimate.calibration.unmeasured_lps is not None and not _intensities_hold(run, fit, frame):
        return {}
    return _fitted(run, fit, _stored(run, frame), fading, Effort(run.preset.refining_steps, 0.025, polish_fading))


def _intensities_hold(run: Run, fit: CoarseFit, frame: int) -> bool:
    """Not if the model misses a slice, as with blood, nor if what moves is too small a part of it to show that."""
    motion = run.estimate.frames[frame]
    travel_mm = np.linalg.norm(motion.origins_mm - run.estimate.frames[0].origins_mm, axis=0)
    information = motion.memory["information"]
    usual_mm, most_mm = np.percentile(travel_mm[information >= information.mean()], [50, 99])
    return usual_mm > most_mm / 4 and fit.mismatch(run.estimate.origins_mm(frame), motion.fading) < MOST_SLICE_MISFIT**2


def _track_slices(run: Run, frame: int) -> Update:
    """A heart fills little of its slice, so a spectrum learned from all of it would be far too stiff.

    The prior is a fixed one on the step from the frame before, which also carries tissue whose tags are faint.
    """
    model, latest = run.kept(motion_model), _stored(run, frame - 1)
    ahead = model.network.extrapolate(latest.weights, _stored(run, max(frame - 2, 0)).weights, MOMENTUM)
    guess = Guess(ahead, latest.rigid, model.prior.broad(SLICE_STEP_MM), ahead)
    fit, fading = PhaseFit(run, frame), run.estimate.frames[frame - 1].fading

    def stepped(guess: Guess, unwrap: bool) -> Guess:
        halfway = model.halfway(guess)
        evidence = fit.evidence(model.origins_mm(guess, halfway), fading, lambda _, same: same, unwrap)
        return model.improved(guess, halfway, evidence.curvature, evidence.force, run.preset.network_steps)[0]

    def settled(guess: Guess) -> tuple[float, Guess]:
        for _ in range(3):
            guess = stepped(guess, False)
        return fit.discord(model.origins_mm(guess), fading), guess

    # The fastest tissue may step by over half a period, which only its neighbours can tell.
    _, best = min(settled(guess), settled(stepped(guess, True)), key=itemgetter(0))
    return _fitted(run, fit, best, fading, Effort(2, 0.02, search_fading))


def _fitted(run: Run, fit: CoarseFit, guess: Guess, fading: list[Fading], effort: Effort) -> Update:
    model = run.kept(motion_model)
    for number in range(effort.steps):
        halfway = model.halfway(guess)
        evidence = fit.evidence(model.origins_mm(guess, halfway), fading, effort.fit_fading)
        guess, moved_mm = model.improved(guess, halfway, evidence.curvature, evidence.force, run.preset.network_steps)
        fading = evidence.fading
        run.report((number + 1) / effort.steps)
        if moved_mm < effort.settled_mm:
            break
    noises = np.array([view.model.noise for view in fit.coarse.model.views]) * fit.coarse.noise_gains
    model_error = np.sqrt((np.square(evidence.residuals) - noises**2).clip(0) * fit.coarse.correlations)
    information = (evidence.curvature.diagonal().sum(-1) / 3).cpu().numpy()
    memory = {"weights": guess.weights.cpu().numpy(), "spectrum": guess.spectrum, "information": information}
    return FrameMotion(model.origins_mm(guess).cpu().numpy(), guess.rigid, fading, model_error, memory).update()


def _stored(run: Run, frame: int) -> Guess:
    model, motion = run.kept(motion_model), run.estimate.frames[frame]
    if frame == 0:
        return Guess(model.network.initial_weights(run.seed), np.eye(4), model.prior.broad(1.0))
    return Guess(as_tensor(motion.memory["weights"], run.device), motion.rigid, motion.memory["spectrum"])


def _guesses(run: Run, frame: int) -> Iterator[Guess]:
    """The motion stays, goes on or turns back; and the body as a whole may have jumped, as its outline tells."""
    known, latest = run.estimate.calibration, _stored(run, frame - 1)
    guesses = [latest]
    if frame > 1:
        earlier = _stored(run, frame - 2)
        ahead = run.kept(motion_model).network.extrapolate(latest.weights, earlier.weights, 1)
        guesses += [Guess(ahead, latest.rigid @ np.linalg.inv(earlier.rigid) @ latest.rigid, latest.spectrum), earlier]
    yield from guesses
    if run.start is not None:
        yield earlier_motion(run.start, frame, run.kept(motion_model), guesses[min(frame, 2) - 1])
    now, before = side_by_side(
        lambda n: outline_of(run.scans.read(0, n), known.series[0]), (frame, frame - 1), run.device
    )
    jump, corners = latest.rigid @ align(now, before), np.c_[known.region.corners_mm, np.ones(8)].T
    if min(np.abs((jump - guess.rigid) @ corners).max() for guess in guesses[:2]) > now.sigma_mm / 3:
        yield from (replace(guess, rigid=jump) for guess in guesses[:2])
