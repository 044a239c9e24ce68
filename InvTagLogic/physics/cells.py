"""Trilinear interpolation at very many fixed points, on a CPU.

Each point is kept as its cell and its place in that, which is smaller than `Interpolation` and twice as fast to spread.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..optim.operators import LinearOperator
from .interpolation import spread

CHUNK_POINTS = 100_000
"""So many stay in the cache through all eight corners."""
Room = tuple[Tensor, Tensor]
"""For each point's cell, and for its place in that."""


def room_for(points: Sequence[int]) -> Room:
    return torch.empty(*points, dtype=torch.int32, device="cpu"), torch.empty(
        3, *points, dtype=torch.half, device="cpu"
    )


class CellInterpolation(LinearOperator[Tensor, Tensor]):
    """From the planes `span` of (..., i, j, k) volumes of `shape`, to (3, ...) voxel indices, which it overwrites."""

    def __init__(self, shape: tuple[int, ...], indices: Tensor, room: Room | None = None) -> None:
        self._points, at = indices.shape[1:], indices.view(3, -1)
        firsts = [along.clamp_(0, n - 1).floor().clamp_(max=max(n - 2, 0)) for along, n in zip(at, shape, strict=True)]
        cells, shares = room or room_for(self._points)
        self._cells, self._shares = cells.view(-1), shares.view(3, -1)
        for share, along, first in zip(self._shares, at, firsts, strict=True):
            share.copy_(along.sub_(first))
        low, high = map(int, firsts[0].aminmax())
        self.span = slice(low, min(high + 2, shape[0]))
        self._shape = (self.span.stop - low, *shape[1:])
        strides = shape[1] * shape[2], shape[2], 1
        self._strides = [stride * (n > 1) for stride, n in zip(strides, shape, strict=True)]
        self._cells.copy_(firsts[2].add_(firsts[1], alpha=strides[1]))
        self._cells.add_(firsts[0].sub_(low).int(), alpha=strides[0])
        self._chunks = [slice(start, start + CHUNK_POINTS) for start in range(0, len(self._cells), CHUNK_POINTS)]

    def _corners(self, chunk: slice) -> tuple[Tensor, list[tuple[int, Tensor]]]:
        return self._cells[chunk].long(), list(zip(self._strides, self._shares[:, chunk].float(), strict=True))

    def __call__(self, planes: Tensor) -> Tensor:
        volumes = planes.reshape(-1, planes.shape[-3:].numel())
        parts = [_gathered(volume, *self._corners(chunk)) for volume in volumes for chunk in self._chunks]
        return torch.cat(parts).view(*planes.shape[:-3], *self._points)

    def adjoint(self, values: Tensor) -> Tensor:
        flat = values.reshape(-1, len(self._cells))
        total = flat.new_zeros(len(flat), *self._shape)
        for chunk in self._chunks:
            cells, splits = self._corners(chunk)
            spread(total.flatten(1), cells.expand(len(flat), -1), flat[:, chunk], splits)
        return total.view(*values.shape[: -len(self._points)], *self._shape)


def _gathered(voxels: Tensor, cells: Tensor, splits: list[tuple[int, Tensor]]) -> Tensor:
    if not splits:
        return voxels.index_select(0, cells)
    (stride, share), *others = splits
    return _gathered(voxels, cells, others).lerp_(_gathered(voxels[stride:], cells, others), share)
