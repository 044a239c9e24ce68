"""Solve (H + ρ I) x = r for changing ρ and r, without wasting a single product with H."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

CHUNK = 50_000
LEAST_HALVED = 400_000
"""Longer vectors are kept in half precision on a CPU. Its rounding is a thousandth of a step."""


class Subspace:
    """Keeps the latest search directions and H times each. Conjugate gradients would forget them at each restart."""

    def __init__(self, like: Tensor, capacity: int) -> None:
        count, is_halved = like.numel(), like.is_cpu and like.numel() >= LEAST_HALVED
        kind, chunk = (torch.float16, CHUNK) if is_halved else (like.dtype, count)
        self._chunks = [slice(start, start + chunk) for start in range(0, count, chunk)]
        self._directions, self._products = (like.new_empty(capacity, count, dtype=kind) for _ in range(2))
        self._overlaps, self._curvatures = np.zeros((2, capacity, capacity))
        self._gains = np.zeros(capacity)
        """Both are kept with an RMS of 1. H times a direction is its product times this."""
        self._added = 0

    def add(self, direction: Tensor, product: Tensor) -> None:
        slot, pair = self._added % len(self._directions), (direction.flatten(), product.flatten())
        self._added += 1
        sizes = [max(float(x @ x / len(x)) ** 0.5, 1e-20) for x in pair]
        for kept, vector, size in zip((self._directions, self._products), pair, sizes, strict=True):
            for chunk in self._chunks:
                kept[slot, chunk] = vector[chunk] / size
        self._gains[slot] = sizes[1] / sizes[0]
        components = self._components(self._directions[slot], self._products[slot]) * [[1], [self._gains[slot]]]
        for table, row in zip((self._overlaps, self._curvatures), components, strict=True):
            table[slot, : self._added] = table[: self._added, slot] = row

    def step(self, x: Tensor, descent: Tensor, residual: Tensor, stiffness: float) -> None:
        """Move `x` to the best point within reach, and keep `descent`, which is b - H x, in step with it."""
        if not self._added:
            return
        system = (self._curvatures + stiffness * self._overlaps)[: self._added, : self._added]
        amounts = np.linalg.lstsq(system, self._components(residual.flatten())[0], rcond=1e-6)[0]
        changes = (x, self._directions, amounts), (descent, self._products, -amounts * self._gains[: self._added])
        for vector, kept, weights in changes:
            by = x.new_tensor(weights.tolist())
            for chunk in self._chunks:
                vector.view(-1)[chunk].addmv_(kept[: self._added, chunk].to(x.dtype).T, by)

    def _components(self, *vectors: Tensor) -> np.ndarray:
        """(vectors, directions)"""
        kind, parts = torch.promote_types(self._directions.dtype, torch.float32), []
        for chunk in self._chunks:
            directions = self._directions[: self._added, chunk].to(kind)
            parts.append(torch.stack([directions @ vector[chunk].to(kind) for vector in vectors]))
        return torch.stack(parts).cpu().numpy().sum(0, dtype=float)
