"""What the network is told of the scans, when it restores the solver's least-squares fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

HINTS = 3
TYPICAL_HINT, TYPICAL_CURVATURE = 0.012, 100.0
"""These bring the network's inputs near 1."""
MOST_PULL, MOST_HINT = 3.0, 12.0
"""Times the typical. A far greater pull is an overshoot, which would grow from round to round if it were followed."""


@dataclass(frozen=True, eq=False)
class Guidance:
    """A fit to the scans. Its error is not white noise: it lacks some frequencies, and has aliases of others."""

    volumes: Tensor
    """(1 + HINTS, i, j, k): the fit, then which way the scans still pull it, what they have just changed in it, and
    the part of it that they hardly see."""
    firmness: Tensor
    """For each axis, the logarithm of how firmly the scans hold detail along it."""

    @staticmethod
    def of(fitted: Tensor, pull: Tensor, change: Tensor, unseen: Tensor, curvature: Tensor) -> Guidance:
        """`curvature` is the diagonal of Aᵀ W A in the cosine basis."""
        volumes = torch.stack([fitted, pull, change, unseen])
        volumes[1:].div_(TYPICAL_HINT)
        volumes[1].clamp_(-MOST_PULL, MOST_PULL)
        volumes[2:].clamp_(-MOST_HINT, MOST_HINT)
        broad = [slice(n // 2 + 1) for n in curvature.shape]
        fine = [slice(n // 4, 3 * n // 4 + 1) for n in curvature.shape]
        parts = (curvature[(*broad[:axis], fine[axis], *broad[axis + 1 :])] for axis in range(3))
        return Guidance(volumes, torch.stack([(part / TYPICAL_CURVATURE).log1p_().mean() for part in parts]))

    def sharpest_first(self) -> list[int]:
        """The axes, by how well the scans resolve them. In this order the network need not learn every layout."""
        firmness = self.firmness.tolist()
        return sorted(range(3), key=lambda axis: -firmness[axis])

    def turned(self, order: Sequence[int]) -> Guidance:
        firmness = torch.stack([self.firmness[axis] for axis in order])
        return Guidance(self.volumes.permute(0, *(1 + axis for axis in order)), firmness)
