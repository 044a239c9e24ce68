"""Ways from a prior and a data term to an anatomy, behind one interface."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ...optim.subspace import Subspace
from ...physics.forward import ForwardModel
from ...physics.noise import white_noise
from ...priors.guidance import Guidance
from ...priors.prior import GuidedPrior, Prior
from .likelihood import DataTerm
from .preconditioner import fineness

Report = Callable[[float], None]
RELINEARISE_EVERY = 3
"""Rounds. The scans' signs and noise floor change slowly with the anatomy, and renewing them costs a pass."""
KEPT_DIRECTIONS = 8
LEAST_EASED_SIDE = 16
"""Along a shorter side the faces are so much of the volume that the cosines do account for them."""
SEEN_CURVATURE = 0.02
"""Of the greatest. Below this the scans mostly see a frequency's alias under the tags, or nothing."""
PAPER_SAMPLES = 3 * 192 * 224 * 192


class Sampler(Protocol):
    def __call__(
        self, data: DataTerm, prior: Prior, start: Tensor, generator: torch.Generator, report: Report
    ) -> Tensor:
        """An anatomy that is likely under both."""


@dataclass(frozen=True)
class SplittingSampler:
    """Walks down the noise levels, and at each takes a few least-squares steps towards the scans and then denoises.

    It is DiffPIR (Zhu et al., 2023) with ADMM's running correction in place of fresh noise, so it ends near the
    posterior's centre. `damping` holds fine detail back at first, and lets it in round by round: unchecked, the
    early steps fill it with errors that the scans can hardly see and so hardly remove.
    """

    sigmas: tuple[float, float]
    damping: tuple[float, float]
    rounds: int
    steps: int
    prior_weight: float

    def __call__(
        self, data: DataTerm, prior: Prior, start: Tensor, generator: torch.Generator, report: Report
    ) -> Tensor:
        fitted, clean, correction = start.clone(), start, torch.zeros_like(start)
        descent, stiffness = data.descent(fitted), 0.0
        subspace = Subspace(start, min(KEPT_DIRECTIONS, self.rounds * self.steps))
        sigmas, dampings = (
            np.geomspace(first, last, self.rounds).tolist() for first, last in (self.sigmas, self.damping)
        )
        for number, (sigma, damping) in enumerate(zip(sigmas, dampings, strict=True)):
            if number and number % RELINEARISE_EVERY == 0 and not data.is_linear:
                descent = data.descent(fitted)
            before, stiffness = stiffness, self.prior_weight / sigma**2
            correction *= before / stiffness
            target = clean - correction
            diagonal = _diagonal(data, damping, stiffness)
            for step in range(self.steps + 1):
                residual = (target - fitted).mul_(stiffness).add_(descent)
                if step:
                    direction = _preconditioned(data, residual, diagonal)
                    subspace.add(direction, data.normal(direction))
                subspace.step(fitted, descent, residual, stiffness)
            correction += fitted
            clean = prior.denoise(correction, sigma)
            correction -= clean
            report((number + 1) / self.rounds)
        return clean


@dataclass(frozen=True, eq=False)
class Round:
    """What the network was given in one round of a `GuidedSampler`, and what it made of that."""

    guidance: Guidance
    sigma: float
    anatomy: Tensor
    error: Tensor


@dataclass(frozen=True)
class GuidedSampler:
    """Half-quadratic splitting with a prior that was tuned on these very rounds.

    Such a prior fills in what the scans lack in one go, so each round starts from its answer, and few are needed.
    """

    sigmas: tuple[float, float]
    damping: tuple[float, float]
    steps: tuple[int, ...]
    """Of least squares, in each round."""
    prior_weight: float

    def __call__(
        self, data: DataTerm, prior: Prior, start: Tensor, generator: torch.Generator, report: Report
    ) -> Tensor:
        assert isinstance(prior, GuidedPrior)
        subspace = self._subspace(start)
        anatomy = self._last(self._rounds(data, prior, start, subspace, len(self.steps) + 1), report)[0]
        # The scans have the last word, which gives small lesions back the contrast that a posterior mean takes.
        stiffness = self.prior_weight / self.sigmas[1] ** 2
        return _fitted(data, subspace, anatomy, stiffness, self.damping[1], self.steps[-1])[0]

    def mean_and_error(self, data: DataTerm, prior: GuidedPrior, start: Tensor, report: Report) -> tuple[Tensor, ...]:
        return self._last(self.rounds(data, prior, start), report)

    def rounds(self, data: DataTerm, prior: GuidedPrior, start: Tensor) -> Iterator[Round]:
        return self._rounds(data, prior, start, self._subspace(start), len(self.steps))

    def _subspace(self, like: Tensor) -> Subspace:
        return Subspace(like, min(KEPT_DIRECTIONS, sum(self.steps) + self.steps[-1]))

    def _last(self, rounds: Iterator[Round], report: Report) -> tuple[Tensor, ...]:
        found: tuple[Tensor, ...] = ()
        # Of each round only these two are kept, so that its guidance is freed before the next is made.
        for number, one in enumerate(map(attrgetter("anatomy", "error"), rounds), 1):
            found = one
            report(number / (len(self.steps) + 1))
        return found

    def _rounds(
        self, data: DataTerm, prior: GuidedPrior, anatomy: Tensor, subspace: Subspace, levels: int
    ) -> Iterator[Round]:
        """The rounds take the first of so many noise levels."""
        sigmas, dampings = (np.geomspace(*ends, levels).tolist() for ends in (self.sigmas, self.damping))
        for sigma, damping, steps in zip(sigmas, dampings, self.steps, strict=False):
            stiffness = self.prior_weight / sigma**2
            guidance = _guidance(
                data, anatomy, *_fitted(data, subspace, anatomy, stiffness, damping, steps), damping, stiffness
            )
            anatomy, error = prior.restore(guidance, sigma)
            yield Round(guidance, sigma, anatomy, error)
            del guidance


def _fitted(
    data: DataTerm, subspace: Subspace, start: Tensor, stiffness: float, damping: float, steps: int
) -> tuple[Tensor, Tensor]:
    """Some steps towards argmin ½ Σ w (g - A a)² + ½ stiffness |a - start|², and the residual that they leave."""
    fitted, descent = start.clone(), data.descent(start)
    diagonal = _diagonal(data, damping, stiffness)
    subspace.step(fitted, descent, descent, stiffness)
    for _ in range(steps):
        residual = (start - fitted).mul_(stiffness).add_(descent)
        direction = _preconditioned(data, residual, diagonal)
        subspace.add(direction, data.normal(direction))
        subspace.step(fitted, descent, residual, stiffness)
    return fitted, descent.add_(start - fitted, alpha=stiffness)


def _guidance(
    data: DataTerm, start: Tensor, fitted: Tensor, residual: Tensor, damping: float, stiffness: float
) -> Guidance:
    # The next direction costs no pass over the scans: the network judges how far to follow it.
    pull = _preconditioned(data, residual, _diagonal(data, damping, stiffness))
    seen = (data.curvature / (SEEN_CURVATURE * data.curvature.max())).square_().add_(1)
    return Guidance.of(fitted, pull, fitted - start, data.cosine.H(data.cosine(fitted).div_(seen)), data.curvature)


def _diagonal(data: DataTerm, damping: float, stiffness: float) -> Tensor:
    return fineness(data.curvature).mul_(damping * data.curvature.max()).add_(data.curvature).add_(stiffness)


def _preconditioned(data: DataTerm, residual: Tensor, diagonal: Tensor) -> Tensor:
    cosines = data.cosine(_eased_at_faces(residual.clone(), data.model)).div_(diagonal)
    return _eased_at_faces(data.cosine.H(cosines), data.model)


def _eased_at_faces(volume: Tensor, model: ForwardModel) -> Tensor:
    """A voxel on a face stands for all that the blur reaches beyond it, so the scans hold it far more firmly than
    the cosines say. With a full step there, the faces would keep every step short. Thick slices end at the face.
    """
    for axis, n in enumerate(volume.shape):
        psfs = (view.model.psf for view in model.views)
        reach_mm = max(0.0 if psf.slab_mm[axis] else psf.sigma_mm[axis] for psf in psfs)
        for face in (0, n - 1) if n >= LEAST_EASED_SIDE else ():
            volume.select(axis, face).mul_((1 + reach_mm / float(model.region.spacing_mm[axis])) ** -0.5)
    return volume


@dataclass(frozen=True)
class DpsSampler:
    """Diffusion posterior sampling (Chung et al., 2023) over DDIM steps, from pure noise.

    Each step takes Tweedie's estimate of the anatomy, and moves by -ρ ∇L through the network, with L = Σ (g - A a)²
    and ρ = `rho` / L^`power`. The step is scaled so that `rho` means at any size what it does at the paper's.
    """

    steps: int
    rho: float
    power: float = 0.5

    def __call__(
        self, data: DataTerm, prior: Prior, start: Tensor, generator: torch.Generator, report: Report
    ) -> Tensor:
        kept = np.cumprod(1 - np.linspace(1e-4, 0.02, 1000))[np.linspace(999, 0, self.steps).round().astype(int)]
        signals, spreads = np.sqrt(np.r_[kept, 1]).tolist(), np.sqrt(1 - np.r_[kept, 1]).tolist()
        # The diffusion runs on intensities of -1 to 1, and the prior and the scans speak of 0 to 1.
        noisy = white_noise(start.shape, generator, start.device)
        for step in range(self.steps):
            with torch.enable_grad():
                noisy.requires_grad_()
                anatomy = prior.denoise((noisy / signals[step] + 1) / 2, spreads[step] / signals[step] / 2)
            misfit, gradient = data.misfit(anatomy.detach())
            (pull,) = torch.autograd.grad(anatomy, noisy, gradient)
            clean = 2 * anatomy.detach().clamp(0, 1.2) - 1
            noise = (noisy.detach() - signals[step] * clean) / spreads[step]
            rho = self.rho / (misfit * (PAPER_SAMPLES / data.sample_count)).clamp(min=1e-12) ** self.power
            noisy = signals[step + 1] * clean + spreads[step + 1] * noise - rho * pull
            report((step + 1) / self.steps)
        return (noisy + 1) / 2
