"""Two unsupervised registration networks, in 3D.

Both take frames as (frames, series, z, y, x), whose sides are multiples of `SIDE_MULTIPLE`. Calling one gives the
displacement from each frame to the one before, and `loss` gives what its training minimises.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

from .warping import compose, doubled, exponentiate, local_correlation, roughness, warp

SIDE_MULTIPLE = 16


def _layer(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(nn.Conv3d(inputs, outputs, 3, stride, 1), nn.LeakyReLU(0.2))


def _output(inputs: int, bias: float = 0.0) -> nn.Conv3d:
    """Starts out nearly constant, so that training begins from no motion."""
    layer = nn.Conv3d(inputs, 3, 3, padding=1)
    layer.load_state_dict({"weight": 1e-3 * torch.randn_like(layer.weight), "bias": torch.full((3,), bias)})
    return layer


class _LargeKernelBlock(nn.Module):
    """The sum of 5x5x5, 3x3x3 and 1x1x1 convolutions and the identity."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.branches = nn.ModuleList(nn.Conv3d(width, width, size, padding=size // 2) for size in (5, 3, 1))
        self.activation = nn.PReLU()

    def forward(self, features: Tensor) -> Tensor:
        return self.activation(sum((branch(features) for branch in self.branches), features))


class _UNet(nn.Module):
    """Halves the resolution at each width after the first, and comes back up to the resolution that it was given."""

    def __init__(self, widths: tuple[int, ...], block: Callable[[int], nn.Module]) -> None:
        super().__init__()
        levels = list(pairwise(widths))
        self.downs = nn.ModuleList(nn.Sequential(_layer(fine, coarse, 2), block(coarse)) for fine, coarse in levels)
        self.ups = nn.ModuleList(nn.ConvTranspose3d(coarse, fine, 2, 2) for fine, coarse in levels[::-1])
        self.merges = nn.ModuleList(_layer(2 * fine, fine) for fine, _ in levels[::-1])

    def forward(self, features: Tensor) -> Tensor:
        skips = []
        for down in self.downs:
            skips.append(features)
            features = down(features)
        for up, merge in zip(self.ups, self.merges, strict=True):
            features = merge(torch.cat([up(features), skips.pop()], 1))
        return features


def _pairs(frames: Tensor) -> Tensor:
    """Each image is standardised, since the tags' fading changes its mean and contrast."""
    standard = nn.functional.instance_norm(frames)
    return torch.cat([standard[1:], standard[:-1]], 1).contiguous(memory_format=torch.channels_last_3d)


class LKUnet(nn.Module):
    """A U-Net with large-kernel blocks in its encoder that gives a displacement directly (Jia et al. 2022)."""

    ROUGHNESS_WEIGHT = 1.0

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(_layer(6, 8), _UNet((8, 16, 16, 32, 32), _LargeKernelBlock), _output(8))

    def forward(self, frames: Tensor) -> Tensor:
        return self.layers(_pairs(frames))

    def loss(self, frames: Tensor) -> Tensor:
        field = self(frames)
        return self.ROUGHNESS_WEIGHT * roughness(field) - local_correlation(frames[1:], warp(frames[:-1], field))


class DeepTag(nn.Module):
    """A variational, two-way diffeomorphic network with a constraint on the composed motion (Ye et al. 2021).

    It sees one grid-tagged image per frame, which is the product of the three series.
    """

    PRIOR_PRECISION, KL_WEIGHT = 10.0, 0.01
    ROUGHNESS_WEIGHT, LAGRANGIAN_WEIGHT = 1.0, 0.5

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(
            _layer(2, 16, 2), _layer(16, 16), _UNet((16, 32, 32, 32), lambda _: nn.Identity()), _layer(16, 16)
        )
        self.mean, self.log_variance = _output(16), _output(16, bias=-10.0)

    def forward(self, frames: Tensor) -> Tensor:
        return doubled(exponentiate(self.mean(self.features(_pairs(frames.prod(1, keepdim=True))))))

    def loss(self, frames: Tensor) -> Tensor:
        grids = frames.prod(1, keepdim=True)
        features = self.features(_pairs(grids))
        mean, log_variance = self.mean(features), self.log_variance(features)
        velocity = mean + torch.randn_like(mean) * (log_variance / 2).exp()
        backward, forward = doubled(exponentiate(torch.cat([velocity, -velocity]))).chunk(2)
        # The divergence from a Gaussian prior whose precision is the Laplacian of the six-neighbour voxel graph.
        spread = (6 * self.PRIOR_PRECISION * log_variance.exp() - log_variance).mean()
        divergence = (spread + 3 * self.PRIOR_PRECISION * roughness(mean)) / 2
        between_frames = self._misfit(grids[1:], grids[:-1], backward) + self._misfit(grids[:-1], grids[1:], forward)
        lagrangian = forward[:1]
        for step in forward[1:]:
            lagrangian = compose(lagrangian, step[None])
        whole_way = self._misfit(grids[:1], grids[-1:], lagrangian)
        return between_frames / 2 + self.KL_WEIGHT * divergence + self.LAGRANGIAN_WEIGHT * whole_way

    def _misfit(self, fixed: Tensor, moving: Tensor, field: Tensor) -> Tensor:
        return self.ROUGHNESS_WEIGHT * roughness(field) - local_correlation(fixed, warp(moving, field))


NETWORKS: dict[str, type[LKUnet | DeepTag]] = {"lkunet": LKUnet, "deeptag": DeepTag}
