"""Line 7 of Algorithm 1 as the paper takes it: a reverse diffusion, guided by the scans."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...physics.noise import white_noise
from ...priors.prior import Prior
from ..presets import PAPER_SHAPE
from .likelihood import DataTerm

PAPER_SAMPLES = 3 * int(np.prod(PAPER_SHAPE))
NOISE_SCHEDULE = np.linspace(1e-4, 0.02, 1000)
"""Of Ho et al. (2020)."""


@dataclass(frozen=True)
class DpsSampler:
    """Diffusion posterior sampling (Chung et al., 2023) from pure noise, over DDIM steps.

    Each step takes Tweedie's estimate of the anatomy, and moves by -ρ ∇L through the network, with L = Σ (g - A a)²
    and ρ = `rho` / L^`power`. The step is scaled so that `rho` means at any size what it does at the paper's.
    """

    steps: int
    rho: float
    power: float = 0.5
    eta: float = 0.0
    """1 gives the paper's SDE. Without its fresh noise, what the guidance adds unseen by the scans stays to the end."""

    def __call__(
        self, data: DataTerm, prior: Prior, start: Tensor, generator: torch.Generator, report: Callable[[float], None]
    ) -> Tensor:
        levels = np.linspace(len(NOISE_SCHEDULE) - 1, 0, self.steps).round().astype(int)
        # The diffusion runs on intensities of -1 to 1, and the prior and the scans speak of 0 to 1.
        noisy = white_noise(start.shape, generator, start.device)
        for step, (kept, kept_next) in enumerate(pairwise([*np.cumprod(1 - NOISE_SCHEDULE)[levels].tolist(), 1.0])):
            signal, spread = kept**0.5, (1 - kept) ** 0.5
            with torch.enable_grad():
                noisy.requires_grad_()
                anatomy = prior.denoise((noisy / signal + 1) / 2, spread / signal / 2)
            misfit, gradient = data.misfit(anatomy.detach())
            (pull,) = torch.autograd.grad(anatomy, noisy, gradient)
            rho = self.rho / (misfit * (PAPER_SAMPLES / data.sample_count)).clamp(min=1e-12) ** self.power
            clean = 2 * anatomy.detach().clamp(0, 1.2) - 1
            fresh_share = self.eta**2 * (1 - kept / kept_next) / (1 - kept)
            noise = (noisy.detach() - signal * clean) * (max(1 - fresh_share, 0) ** 0.5 / spread)
            noise += fresh_share**0.5 * white_noise(start.shape, generator, start.device)
            noisy = kept_next**0.5 * clean + (1 - kept_next) ** 0.5 * noise - rho * pull
            report((step + 1) / self.steps)
        return (noisy + 1) / 2
