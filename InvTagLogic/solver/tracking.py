"""The steps that fit one frame's motion and fading, with the anatomy fixed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..motion.newton import Guess, MotionModel
from ..physics.separable import as_tensor
from ..physics.slabs import side_by_side
from ..physics.tags import Fading
from .alignment import align, outline_of
from .coarse_fit import CoarseFit
from .detail_fit import DetailFit
from .estimate import FrameMotion, Update
from .fading_fit import FadingFit, polish_fading, search_fading
from .phase_fit import PhaseFit
from .run import Run
from .warm_start import earlier_motion

MOMENTUM = 0.5
SLICE_STEP_MM, LOCKED_STEP_MM = 3.0, 6.0
"""The prior on a slice's step: stiff until the lines are found, and then loose enough for a thickening wall."""
LOCKING_STEPS, POLISHING_STEPS = 3, 2
MOST_SLICE_MISFIT = 0.2
CLEAR_TRAVEL_MM = 0.5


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
    if run.estimate.calibration.unmeasured_lps is None:
        return _track_intensities(run, frame)
    by_phase = _track_phases(run, frame)
    if not _moves_throughout(run, frame, FrameMotion.of(by_phase)):
        return by_phase
    # In textured tissue, faint tags say less than the anatomy does.
    fit, by_intensity = CoarseFit(run, frame), by_phase | _track_intensities(run, frame)
    misfits = [_misfit(run, fit, FrameMotion.of(update)) for update in (by_intensity, by_phase)]
    return by_intensity if misfits[0] < min(misfits[1], MOST_SLICE_MISFIT) else by_phase


def _track_intensities(run: Run, frame: int) -> Update:
    """Start from the best of several guesses that the frames before suggest."""
    model, fit, fading = run.kept(motion_model), CoarseFit(run, frame), run.estimate.frames[frame - 1].fading
    guesses = list(_guesses(run, frame))
    mismatches = side_by_side(lambda guess: fit.mismatch(model.origins_mm(guess), fading), guesses, run.device)
    guess = guesses[int(np.argmin(list(mismatches))) if len(guesses) > 1 else 0]
    # A spectrum that has collapsed, as after frames at rest, would keep the motion from starting.
    guess = replace(guess, spectrum=np.maximum(2 * guess.spectrum, model.prior.broad(0.1)))
    return _fitted(run, fit, guess, fading, Effort(run.preset.tracking_steps, 0.1, search_fading))


def refine(run: Run, frame: int) -> Update:
    """Fit a tracked frame again, to the residual of the full model."""
    motion, is_volume = run.estimate.frames[frame], run.estimate.calibration.unmeasured_lps is None
    if not (is_volume or _moves_throughout(run, frame, motion)):
        return {}
    fit = (CoarseFit if is_volume else DetailFit)(run, frame)
    fit.take_fine_residual(run.estimate.origins_mm(frame), motion.fading)
    if not (is_volume or _misfit(run, fit, motion) < MOST_SLICE_MISFIT):
        return {}
    effort = Effort(run.preset.refining_steps, 0.025, polish_fading)
    return motion.update() | _fitted(run, fit, _stored(run, frame), motion.fading, effort)


def _moves_throughout(run: Run, frame: int, motion: FrameMotion) -> bool:
    """A heart is too small a part of its slice for the misfit to show that blood has led its intensities astray."""
    usual_mm, most_mm = _travel_mm(run, motion)
    # Phases that slip in one frame do not make a heart of tissue that was seen to move throughout.
    earlier = (_travel_mm(run, run.estimate.frames[n]) for n in range(1, frame))
    return usual_mm > most_mm / 4 or any(usual > max(most / 4, CLEAR_TRAVEL_MM) for usual, most in earlier)


def _travel_mm(run: Run, motion: FrameMotion) -> tuple[float, float]:
    """How far the usual and the farthest of the well-measured tissue has gone."""
    travel_mm = np.linalg.norm(motion.origins_mm - run.estimate.frames[0].origins_mm, axis=0)
    information = motion.memory["information"]
    usual_mm, most_mm = np.percentile(travel_mm[information >= information.mean()], [50, 99])
    return float(usual_mm), float(most_mm)


def _misfit(run: Run, fit: CoarseFit, motion: FrameMotion) -> float:
    return fit.mismatch(as_tensor(motion.origins_mm, run.device), motion.fading) ** 0.5


def _track_phases(run: Run, frame: int) -> Update:
    """A heart fills little of its slice, so a spectrum learned from all of it would be far too stiff.

    The prior is a fixed one on the step from the frame before, which also carries tissue whose tags are faint.
    """
    model, latest = run.kept(motion_model), _stored(run, frame - 1)
    ahead = model.network.extrapolate(latest.weights, _stored(run, max(frame - 2, 0)).weights, MOMENTUM)
    guess = Guess(ahead, latest.rigid, model.prior.broad(SLICE_STEP_MM), ahead)
    fit, fading = PhaseFit(run, frame), run.estimate.frames[frame - 1].fading
    # The waves of a deep tag change quickly as it fades.
    fading = fit.faded(model.origins_mm(guess), fading, search_fading)
    fit.let_slide(fading)

    def stepped(guess: Guess, unwrap: bool) -> Guess:
        halfway = model.halfway(guess)
        curvature, force = fit.pull(model.origins_mm(guess, halfway), fading, unwrap)
        return model.improved(guess, halfway, curvature, force, run.preset.network_steps)[0]

    def settled(guess: Guess) -> Guess:
        for _ in range(LOCKING_STEPS):
            guess = stepped(guess, False)
        return guess

    # The fastest tissue may step by over half a period, which only its neighbours can tell.
    nearest, unwrapped = settled(guess), settled(stepped(guess, True))
    best = unwrapped if fit.prefers(model.origins_mm(unwrapped), model.origins_mm(nearest), fading) else nearest
    fit.lock(model.origins_mm(best), fading)
    best = replace(best, spectrum=model.prior.broad(LOCKED_STEP_MM))
    update = _fitted(run, fit, best, fading, Effort(POLISHING_STEPS, 0.002, search_fading))
    return update | {f"memory {name}": stirred for name, stirred in fit.stirred.items()}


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
