"""A plain smoothness prior that knows nothing of anatomy."""

from __future__ import annotations

import torch
from torch import Tensor

WEIGHT = 0.45
"""Times sigma: the weight at which it best removes Gaussian noise from the training heads."""
STEPS = 10


class TotalVariation:
    def denoise(self, noisy: Tensor, sigma: float) -> Tensor:
        """argmin ½ |x - noisy|² + w |∇x|, by projected gradient steps on the dual (Chambolle, 2005)."""
        weight, clean = WEIGHT * sigma, noisy
        duals = [torch.zeros_like(noisy) for _ in range(3)]
        for _ in range(STEPS):
            for axis, n in enumerate(noisy.shape):
                duals[axis].narrow(axis, 0, n - 1).add_(clean.diff(dim=axis), alpha=1 / 6.5)
            length = (duals[0].square() + duals[1].square() + duals[2].square()).clamp(min=weight**2)
            shrink = length.rsqrt() * weight
            duals = [dual * shrink for dual in duals]
            clean = noisy + duals[0] + duals[1] + duals[2]
            for axis, n in enumerate(noisy.shape):
                clean.narrow(axis, 1, n - 1).sub_(duals[axis].narrow(axis, 0, n - 1))
        return clean
