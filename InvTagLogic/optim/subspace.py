"""Solve (H + ρ I) x = r for changing ρ and r, without wasting a single product with H."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


class Subspace:
    """Keeps the latest search directions and H times each. Conjugate gradients would forget them at each restart."""

    def __init__(self, like: Tensor, capacity: int) -> None:
        self._directions, self._products = (like.new_empty(capacity, like.numel()) for _ in range(2))
        self._overlaps, self._curvatures = np.zeros((2, capacity, capacity))
        self._added = 0

    def add(self, direction: Tensor, product: Tensor) -> None:
        slot, scale = self._added % len(self._directions), 1 / direction.norm().clamp(min=1e-20)
        self._added += 1
        torch.mul(direction.flatten(), scale, out=self._directions[slot])
        torch.mul(product.flatten(), scale, out=self._products[slot])
        for table, vectors in ((self._overlaps, self._directions), (self._curvatures, self._products)):
            table[slot, : self._added] = table[: self._added, slot] = self._components(vectors[slot])

    def step(self, x: Tensor, descent: Tensor, residual: Tensor, stiffness: float) -> None:
        """Move `x` to the best point within reach, and keep `descent`, which is b - H x, in step with it."""
        if not self._added:
            return
        system = (self._curvatures + stiffness * self._overlaps)[: self._added, : self._added]
        amounts = x.new_tensor(np.linalg.lstsq(system, self._components(residual), rcond=1e-6)[0].tolist())
        x.view(-1).addmv_(self._directions[: self._added].T, amounts)
        descent.view(-1).addmv_(self._products[: self._added].T, amounts, alpha=-1)

    def _components(self, vector: Tensor) -> np.ndarray:
        return torch.stack([row @ vector.flatten() for row in self._directions[: self._added]]).cpu().numpy()
