"""Ways from a prior and a data term to an anatomy, behind one interface."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ...optim.subspace import Subspace
from ...physics.noise import white_noise
from ...priors.prior import Prior
from .likelihood import DataTerm
from .preconditioner import fineness

Report = Callable[[float], None]
RELINEARISE_EVERY = 3
"""Rounds. The scans' signs and noise floor change slowly with the anatomy, and renewing them costs a pass."""
KEPT_DIRECTIONS = 8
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
            diagonal = fineness(start).mul_(damping * data.curvature.max()).add_(data.curvature).add_(stiffness)
            for step in range(self.steps + 1):
                residual = (target - fitted).mul_(stiffness).add_(descent)
                if step:
                    direction = data.cosine.H(data.cosine(residual).div_(diagonal))
                    subspace.add(direction, data.normal(direction))
                subspace.step(fitted, descent, residual, stiffness)
            correction += fitted
            clean = prior.denoise(correction, sigma)
            correction -= clean
            report((number + 1) / self.rounds)
        return clean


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
