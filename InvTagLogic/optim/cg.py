"""Preconditioned conjugate gradients, for one system or a batch of them."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The dot product of vectors, or of each volume in a batch, shaped to multiply them."""
    if a.ndim <= 3:
        return torch.dot(a.reshape(-1), b.reshape(-1))
    return (a * b).sum((-3, -2, -1), keepdim=True)


def cg(apply: Map, right: Tensor, precondition: Map, steps: int) -> Tensor:
    """x ≈ apply⁻¹(right), from zero. No step waits for the device."""
    residual, x = right.clone(), torch.zeros_like(right)
    direction, before = x, None
    for _ in range(steps):
        smoothed = precondition(residual)
        now = inner(residual, smoothed).clamp(min=1e-30)
        direction = smoothed if before is None else smoothed.addcmul_(direction, now / before)
        applied, before = apply(direction), now
        length = now / inner(direction, applied).clamp(min=1e-30)
        x.addcmul_(direction, length)
        residual.addcmul_(applied, length, value=-1)
    return x
