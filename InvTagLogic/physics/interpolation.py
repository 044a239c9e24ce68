"""Trilinear interpolation at fixed points, and its adjoint."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from ..optim.operators import LinearOperator


class Interpolation(LinearOperator[Tensor, Tensor]):
    """Samples (..., i, j, k) volumes of `shape` at (3, ...) voxel indices. Beyond an edge, its value holds.

    The volume is read as one tall picture of its slices, with the next slice as a second channel. The 2D
    grid_sample is vectorised on the CPU and five times as fast as the 3D one, and every device has its gradient.
    """

    def __init__(self, shape: tuple[int, ...], indices: Tensor) -> None:
        self._shape, self._points = shape, indices.shape[1:]
        self._rows = max(shape[0] - 1, 1) * shape[1]
        depth = indices[0].clamp(0, shape[0] - 1)
        slices = depth.detach().floor().clamp_(max=max(shape[0] - 2, 0))
        self._blend = depth.sub_(slices).flatten()
        row = indices[1].clamp(0, shape[1] - 1).add_(slices, alpha=shape[1])
        across = (indices[2] * (2 / max(shape[2] - 1, 1))).sub_(1)
        self._where = torch.stack([across, row.mul_(2 / max(self._rows - 1, 1)).sub_(1)]).view(2, -1).T

    def _parts(self, channels: int) -> Tensor:
        """The points as a batch: the CPU gives each item one thread, so a lone volume's points are split."""
        count = len(self._where)
        if channels > 1:
            return self._where.expand(channels, 1, -1, -1)
        threads = min(torch.get_num_threads(), 4) if self._where.device.type == "cpu" else 1
        return self._where.view(next(n for n in range(threads, 0, -1) if count % n == 0), 1, -1, 2)

    def __call__(self, volume: Tensor) -> Tensor:
        tall = volume.reshape(-1, 1, self._shape[0] * self._shape[1], self._shape[2])
        parts = self._parts(len(tall))
        if self._shape[0] == 1:
            pairs = tall.expand(-1, 2, -1, -1)
        elif tall.requires_grad:
            pairs = torch.cat([tall[:, :, : self._rows], tall[:, :, -self._rows :]], 1)
        else:
            pairs = tall[:, 0].unfold(1, self._rows, self._shape[1]).transpose(2, 3)
        both = F.grid_sample(pairs.expand(len(parts), -1, -1, -1), parts, "bilinear", "border", True)
        values = torch.lerp(both[:, 0, 0], both[:, 1, 0], self._blend.view(-1, parts.shape[2]))
        return values.reshape(*volume.shape[:-3], *self._points)

    def adjoint(self, values: Tensor) -> Tensor:
        """By a scatter for each corner. The gradient of grid_sample takes twice as long, for one that we discard."""
        depth, height, width = self._shape
        first, shares = [], []
        for where, size in zip(self._where.T, (width, self._rows), strict=True):
            at = where.add(1).mul_((size - 1) / 2).clamp_(0, size - 1)
            first.append(at.floor())
            shares.append(at.sub_(first[-1]))
        flat = values.reshape(-1, len(self._where))
        cells = first[0].int().add_(first[1].int(), alpha=width).long().expand_as(flat)
        # Corners beyond the last voxel have no weight, but need a place.
        total = flat.new_zeros(len(flat), (depth * height + 1) * width + 1)
        splits = [(height * width, self._blend), (width, shares[1]), (1, shares[0])][depth == 1 :]

        spread(total, cells, flat, splits)
        return total[:, : depth * height * width].reshape(*values.shape[: -len(self._points)], *self._shape)


def spread(total: Tensor, cells: Tensor, values: Tensor, splits: list[tuple[int, Tensor]]) -> None:
    """Add `values` to `total` at `cells`. Each split moves a share of them on by its stride."""
    if not splits:
        total.scatter_add_(1, cells, values)
        return
    (stride, share), *others = splits
    upper = values * share
    spread(total, cells, values - upper, others)
    spread(total[:, stride:], cells, upper, others)
