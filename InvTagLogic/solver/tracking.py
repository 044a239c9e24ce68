"""The steps that fit one frame's motion and fading, with the anatomy fixed: Gauss-Newton on the network's weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from ..motion.flow import Flow
from ..motion.network import HIDDEN_WIDTH, VelocityNetwork
from ..motion.rigid import rigid_basis, rigid_matrix
from ..motion.spectrum import MotionSpectrum
from ..physics.resampling import interpolation_at, transform
from ..physics.separable import as_tensor
from ..physics.tags import Fading
from .alignment import align, outline_of
from .coarse_fit import CoarseFit, Evidence
from .conjugate import solve
from .estimate import FrameMotion, Update
from .fading_fit import FadingFit, polish_fading, search_fading
from .phase_fit import PhaseFit
from .run import Run

RIGID_PRECISION = 1e-2
LAYER_SHARE = 0.03
"""The spread of the output layer's weights under the prior, as a share of the motion's."""
SPECTRUM_UPDATES = 2


@dataclass(frozen=True, eq=False)
class Guess:
    """φ = rigid ∘ exp(network(weights))."""

    weights: Tensor
    rigid: np.ndarray
    spectrum: np.ndarray
    expected: Tensor | None = None
    """The prior's centre, which then keeps its spectrum. If None, the centre is no motion and the spectrum is learned."""


@dataclass(frozen=True)
class Effort:
    steps: int
    settled_mm: float
    """A fit ends early once a step moves the tissue by less than this."""
    fit_fading: FadingFit


class Tracker:
    def __init__(self, run: Run) -> None:
        self._run, self.nodes = run, run.estimate.calibration.nodes
        self.network = VelocityNetwork(self.nodes, run.device)
        self.flow = Flow(self.nodes, run.preset.squarings, run.device)
        normal = np.array(run.estimate.calibration.unmeasured_lps or np.zeros(3))
        self.prior = MotionSpectrum(self.network, normal)
        # Where motion across the slices is not measured, it stays zero: so do shifts across them, and tilts.
        measured = np.eye(3) - np.outer(normal, normal)
        self._measured = as_tensor(measured, run.device)
        self._rigid_freedom = as_tensor(
            block_diag(np.outer(normal, normal) if normal.any() else measured, measured), run.device
        )

    def stored(self, frame: int) -> Guess:
        if frame == 0:
            return Guess(self.network.initial_weights(self._run.seed), np.eye(4), self.prior.broad(1.0))
        motion = self._run.estimate.frames[frame]
        return Guess(as_tensor(motion.memory["weights"], self._run.device), motion.rigid, motion.memory["spectrum"])

    def origins_mm(self, guess: Guess) -> Tensor:
        return transform(guess.rigid, self.flow.rest_mm + self.flow(self.network(guess.weights).velocity_mm))

    def fit(self, fit: CoarseFit, guess: Guess, fading: list[Fading], effort: Effort) -> FrameMotion:
        for number in range(effort.steps):
            halfway = self.flow.halfway(self.network(guess.weights).velocity_mm)
            origins_mm = transform(guess.rigid, self.flow.rest_mm + self.flow.squared(halfway))
            evidence = fit.evidence(origins_mm, fading, effort.fit_fading)
            guess, moved_mm = self._improved(guess, halfway, evidence)
            fading = evidence.fading
            self._run.report((number + 1) / effort.steps)
            if moved_mm < effort.settled_mm:
                break
        coarse = fit.coarse
        noises = np.array([view.model.noise for view in coarse.model.views])
        excess = np.square(evidence.residuals) - (noises * coarse.noise_gains) ** 2
        memory = {
            "weights": guess.weights.cpu().numpy(),
            "spectrum": guess.spectrum,
            "information": (evidence.curvature.diagonal().sum(-1) / 3).cpu().numpy(),
        }
        model_error = np.sqrt(excess.clip(0) * coarse.correlations)
        return FrameMotion(self.origins_mm(guess).cpu().numpy(), guess.rigid, fading, model_error, memory)

    def _improved(self, guess: Guess, halfway: Tensor, evidence: Evidence) -> tuple[Guess, float]:
        """A Gauss-Newton step, and how far it moved the tissue.

        A change of velocity acts on tissue halfway along its path, so the evidence is carried there.
        """
        undo, midpoints = self.flow.inverse_gradient(halfway), self.flow.rest_mm + halfway
        undo = torch.einsum("ab...,bc->ac...", undo, self._measured)
        curvature = (undo[:, :, None] * (evidence.curvature[:, :, None] * undo[None]).sum(1)[:, None]).sum(0)
        force = (undo * evidence.force[:, None]).sum(0)
        carried = (
            interpolation_at(self.nodes, midpoints).adjoint(torch.cat([curvature.flatten(0, 1), force])).flatten(1)
        )
        curvature, force = carried[:9].view(3, 3, -1), carried[9:]
        information = curvature.diagonal().sum(-1) / 3
        shares = information / information.sum().clamp(min=1e-12)
        centre_mm = (midpoints.flatten(1) @ shares).cpu().numpy().astype(float)
        turns = self._rigid_freedom @ (undo.flatten(2) * rigid_basis(midpoints.flatten(1), centre_mm)[:, None]).sum(
            2
        ).flatten(1)
        step, spectrum = torch.zeros(len(guess.weights) + 6, device=force.device), guess.spectrum
        for _ in range(SPECTRUM_UPDATES):
            step, velocity = self._solved(replace(guess, spectrum=spectrum), curvature, force, turns, step)
            if guess.expected is None:
                spectrum = self.prior.learned(spectrum, self.network.split(guess.weights + step[:-6])[0], information)
        rigid = guess.rigid @ rigid_matrix(step[-6:].cpu().numpy().astype(float), centre_mm)
        return Guess(guess.weights + step[:-6], rigid, spectrum, guess.expected), float(
            (velocity.square().sum(0) @ shares).sqrt()
        )

    def _solved(
        self, guess: Guess, curvature: Tensor, force: Tensor, turns: Tensor, start: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The most probable change of the weights and the rigid part, and the change of velocity that it gives."""
        weights, spectrum = guess.weights, guess.spectrum
        network, tangent, variances = self.network, self.network(weights), self.prior.variances(spectrum)
        precision, information = 1 / variances, curvature.diagonal().sum(-1) / 3
        total = information.sum()
        typical = 0.7 * information.square().sum() / total.clamp(min=1e-12)
        easing, count = 1 / (precision + typical), 3 * variances[0].numel()
        layer_mm2 = LAYER_SHARE**2 * self.prior.mean_square_mm2(spectrum) + 1e-8
        others = [
            (7 * HIDDEN_WIDTH, 100.0, layer_mm2),
            (3 * HIDDEN_WIDTH, 1 / layer_mm2, 1.0),
            (6, RIGID_PRECISION, 1.0),
        ]
        stiffness = torch.cat([total.new_full((size,), value) for size, value, _ in others])
        diagonal = stiffness + total * torch.cat([total.new_full((size,), scale) for size, _, scale in others])

        def scaled(x: Tensor, factors: Tensor, rest: Tensor) -> Tensor:
            return torch.cat(
                [self.prior.scale(x[:count].view(3, *network.period), factors).flatten(), x[count:] * rest]
            )

        def push(x: Tensor) -> Tensor:
            return tangent.push(x[:-6]).add_((x[-6:] @ turns).view(3, -1))

        def pull(on_nodes: Tensor) -> Tensor:
            return torch.cat([tangent.pull(on_nodes), turns @ on_nodes.flatten()])

        def apply(x: Tensor) -> Tensor:
            return pull((curvature * push(x)).sum(1)).add_(scaled(x, precision, stiffness))

        # The prior draws features and output layer to zero; the hidden layer and the rigid part it only damps.
        drawn = torch.cat([weights if guess.expected is None else weights - guess.expected, weights.new_zeros(6)])
        network.split(drawn[:-6])[1].zero_()
        right = pull(force) - scaled(drawn, precision, stiffness) - apply(start)
        step = start + solve(apply, right, lambda r: scaled(r, easing, 1 / diagonal), self._run.preset.network_steps)[0]
        return step, push(step)


def track(run: Run, frame: int) -> Update:
    """Start from the best of several guesses that the frames before suggest."""
    if run.estimate.calibration.unmeasured_lps is not None:
        return _track_slices(run, frame)
    tracker, fit, frames = run.kept(Tracker), CoarseFit(run, frame), run.estimate.frames
    fading = frames[frame - 1].fading
    guess = min(_guesses(run, tracker, frame), key=lambda guess: fit.mismatch(tracker.origins_mm(guess), fading))
    # A spectrum that has collapsed, as after frames at rest, would keep the motion from starting.
    guess = replace(guess, spectrum=np.maximum(2 * guess.spectrum, tracker.prior.broad(0.1)))
    return tracker.fit(fit, guess, fading, Effort(run.preset.tracking_steps, 0.1, search_fading)).update()


def refine(run: Run, frame: int) -> Update:
    """Fit a tracked frame again, to the residual of the full model."""
    if run.estimate.calibration.unmeasured_lps is not None:
        return {}
    tracker, fit, fading = run.kept(Tracker), CoarseFit(run, frame), run.estimate.frames[frame].fading
    fit.take_fine_residual(run.estimate.origins_mm(frame), fading)
    return tracker.fit(
        fit, tracker.stored(frame), fading, Effort(run.preset.refining_steps, 0.025, polish_fading)
    ).update()


def _track_slices(run: Run, frame: int) -> Update:
    """A heart fills little of its slice, so a spectrum learned from all of it would be far too stiff. The prior is a
    fixed one on the step from the frame before, which also carries tissue through frames where its tags are faint."""
    import os

    E = lambda n, d: float(os.environ.get(n, d))
    tracker = run.kept(Tracker)
    latest, earlier = tracker.stored(frame - 1), tracker.stored(max(frame - 2, 0))
    ahead = tracker.network.extrapolate(latest.weights, earlier.weights, E("MO", 0.5))
    guess = Guess(ahead, latest.rigid, tracker.prior.broad(E("RMS", 1.5), E("LEN", 8), E("PO", 3)), ahead)
    effort = Effort(run.preset.tracking_steps, 0.005, search_fading)
    return tracker.fit(PhaseFit(run, frame), guess, run.estimate.frames[frame - 1].fading, effort).update()


def _guesses(run: Run, tracker: Tracker, frame: int) -> Iterator[Guess]:
    """The motion stays, goes on or turns back; and the body as a whole may have jumped, as its outline tells."""
    latest = tracker.stored(frame - 1)
    guesses = [latest]
    if frame > 1:
        earlier = tracker.stored(frame - 2)
        ahead = tracker.network.extrapolate(latest.weights, earlier.weights, 1)
        guesses += [Guess(ahead, latest.rigid @ np.linalg.inv(earlier.rigid) @ latest.rigid, latest.spectrum), earlier]
    yield from guesses
    known = run.estimate.calibration
    now, before = (outline_of(run.scans.read(0, n), known.series[0]) for n in (frame, frame - 1))
    jump = latest.rigid @ align(now, before)
    corners = np.c_[known.region.corners_mm, np.ones(8)].T
    if min(np.abs((jump - guess.rigid) @ corners).max() for guess in guesses[:2]) > now.sigma_mm / 3:
        yield from (replace(guess, rigid=jump) for guess in guesses[:2])
