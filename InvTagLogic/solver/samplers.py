"""Two ways from a prior and a data term to an anatomy, behind one interface."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..priors.prior import Prior
from .conjugate import solve
from .likelihood import DataTerm

Report = Callable[[float], None]
RELINEARISE_EVERY = 3


class Sampler(Protocol):
    def __call__(
        self, data: DataTerm, prior: Prior, start: Tensor, generator: torch.Generator, report: Report
    ) -> Tensor:
        """An anatomy that is likely under both."""


@dataclass(frozen=True)
class SplittingSampler:
    """Walks down the noise levels, and at each solves for the data by conjugate gradients and then denoises.

    Like DiffPIR (Zhu et al., 2023), but with ADMM's running correction in place of fresh noise, so it ends near the
    posterior's centre. With `draw`, data and prior are perturbed first, and it ends near a draw from the posterior.
    """

    first_sigma: float
    last_sigma: float
    rounds: int
    solve_steps: int
    prior_weight: float = 1.0
    memory: float = 1.0

    def __call__(
        self, data: DataTerm, prior: Prior, start: Tensor, generator: torch.Generator, report: Report
    ) -> Tensor:
        fitted, clean, correction = start.clone(), start, torch.zeros_like(start)
        descent, stiffness = data.descent(fitted), 0.0
        for number, sigma in enumerate(np.geomspace(self.first_sigma, self.last_sigma, self.rounds).tolist()):
            if number and number % RELINEARISE_EVERY == 0 and not data.is_linear:
                descent = data.descent(fitted)
            before, stiffness = stiffness, self.prior_weight / sigma**2
            correction *= self.memory * before / stiffness
            target = clean - correction
            right = (target - fitted).mul_(stiffness).add_(descent)
            apply, precondition = (
                partial(_stiffened, data, stiffness),
                partial(_divided, data, data.curvature + stiffness),
            )
            step, left = solve(apply, right, precondition, self.solve_steps)
            fitted += step
            # What is left of the system tells the data's new pull without another pass over the scans.
            descent = left.add_(fitted - target, alpha=stiffness)
            correction += fitted
            clean = prior.denoise(correction, sigma)
            correction -= clean
            report((number + 1) / self.rounds)
        return clean


def _stiffened(data: DataTerm, stiffness: float, x: Tensor) -> Tensor:
    return data.normal(x).add_(x, alpha=stiffness)


def _divided(data: DataTerm, diagonal: Tensor, x: Tensor) -> Tensor:
    return data.cosine.adjoint(data.cosine(x).div_(diagonal))
