"""Warps and losses of the learned baselines. Fields are (batch, 3, z, y, x), with components x, y, z in voxels."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional


def warp(image: Tensor, field: Tensor) -> Tensor:
    """image(x + field(x))"""
    sizes = field.shape[2:]
    indices = torch.stack(torch.meshgrid(*(torch.arange(n) for n in sizes), indexing="ij")[::-1], -1)
    at = (field.movedim(1, -1) + indices) * (2 / (torch.tensor(sizes[::-1]) - 1)) - 1
    return functional.grid_sample(image, at, padding_mode="border", align_corners=True)


def compose(first: Tensor, second: Tensor) -> Tensor:
    return first + warp(second, first)


def exponentiate(velocity: Tensor, squarings: int = 7) -> Tensor:
    field = velocity / 2**squarings
    for _ in range(squarings):
        field = compose(field, field)
    return field


def doubled(field: Tensor) -> Tensor:
    """The same displacements on voxels of half the size."""
    return 2 * functional.interpolate(field, scale_factor=2, mode="trilinear")


def roughness(field: Tensor) -> Tensor:
    return torch.stack([field.diff(dim=axis).square().mean() for axis in (2, 3, 4)]).mean()


def local_correlation(a: Tensor, b: Tensor, window: int = 9) -> Tensor:
    """The mean squared correlation coefficient within a sliding window: 1 for images equal up to local contrast."""
    means = torch.stack([a, b, a * a, b * b, a * b])
    for _ in range(3):
        index = torch.arange(means.shape[-1])
        box = ((index[:, None] - index).abs() <= window // 2).float()
        means = (means @ (box / box.sum(0))).movedim(-1, -3)
    mean_a, mean_b, aa, bb, ab = means
    variances = (aa - mean_a**2).clamp_min(0) * (bb - mean_b**2).clamp_min(0)
    return ((ab - mean_a * mean_b).square() / (variances + 1e-8)).mean()
