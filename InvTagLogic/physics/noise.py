"""Magnitude images have Rician noise and no sign."""

from __future__ import annotations

import math

import torch
from torch import Tensor

MAD_TO_SIGMA = 1.4826


def expected_signal(magnitude: Tensor, predicted: Tensor, noise: float) -> Tensor:
    """g I₁(z) / I₀(z) with z = g m / σ²: the real part of the complex signal, given its magnitude g and a model m.

    Least squares against this, repeated, is expectation-maximisation of the Rician likelihood. It takes the
    model's sign, so it also undoes a magnitude that was taken after the blur.
    """
    z = magnitude * predicted / noise**2
    # Within 0.006 of the Bessel ratio, with its slope at zero and its limit, at a tenth of the cost.
    square = z * z
    return magnitude * z * (square * square).add_(81).sqrt_().sqrt_().add_(square).add_(1).rsqrt_()


def without_floor(mean_magnitude: Tensor, noise: float) -> Tensor:
    """Zero where a local mean is that of noise alone, and the mean itself far above that.

    It rises linearly from the floor, where the exact inverse would magnify any error of `noise` without bound.
    """
    floor = noise * math.sqrt(math.pi / 2)
    above = mean_magnitude.clamp(min=max(floor, 1e-12))
    return above - floor**2 / above


def rough_noise(scan: Tensor) -> float:
    """An upper estimate, from the finest checkerboard, which blurred anatomy hardly has (Immerkær, 1996)."""
    for axis, n in enumerate(scan.shape):
        if n > 2:
            scan = scan.diff(n=2, dim=axis) / 6**0.5
    return MAD_TO_SIGMA * float(scan.flatten()[:: 1 + 2 * (scan.numel() // 400_000)].abs().median())


def white_noise(shape: tuple[int, ...], generator: torch.Generator, device: torch.device) -> Tensor:
    """Drawn on the CPU, so that a seed means the same on every device."""
    return torch.randn(shape, generator=generator, device="cpu").to(device)
