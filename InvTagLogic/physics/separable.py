"""Linear maps that act on each voxel axis alone. Tensors end in the three voxel axes, after any leading ones."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .matrices import cosine_matrix

BLOCK_ROWS = 16
LEAST_BANDED_VOXELS = 400_000
NEGLIGIBLE = 2e-6


def as_tensor(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, np.float32)).to(device)


class AxisMap:
    """One matrix. On a CPU, a banded one is applied in blocks of rows that skip its zeros."""

    def __init__(self, matrix: np.ndarray, device: torch.device) -> None:
        self.matrix = np.where(np.abs(matrix) < NEGLIGIBLE * np.abs(matrix).max(), 0, matrix)
        self._dense = as_tensor(self.matrix, device)

    @cached_property
    def _blocks(self) -> list[tuple[slice, slice, Tensor]]:
        blocks = []
        for start in range(0, len(self.matrix), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            used = np.flatnonzero(self.matrix[rows].any(0))
            columns = slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)
            blocks.append((rows, columns, self._dense[rows, columns].contiguous()))
        return blocks if sum(block.numel() for *_, block in blocks) < 0.6 * self.matrix.size else []

    def __call__(self, x: Tensor, axis: int) -> Tensor:
        shape = list(x.shape)
        size, shape[axis - 3] = shape[axis - 3], len(self.matrix)
        stacked = x.reshape(-1, size, x.shape[x.ndim + axis - 2 :].numel())
        banded = x.is_cpu and x.numel() >= LEAST_BANDED_VOXELS and not x.requires_grad and self._blocks
        if stacked.shape[2] == 1:
            flat = stacked[..., 0]
            if not banded:
                return (flat @ self._dense.T).view(shape)
            product = x.new_empty(len(flat), len(self.matrix))
            # A few thousand lines at a time stay in the cache while each block passes over them.
            for lines, out in zip(flat.split(2048), product.split(2048), strict=True):
                for rows, columns, block in self._blocks:
                    torch.mm(lines[:, columns], block.T, out=out[:, rows])
            return product.view(shape)
        if not banded:
            return torch.bmm(self._dense.expand(len(stacked), -1, -1), stacked).view(shape)
        product = x.new_empty(len(stacked), len(self.matrix), stacked.shape[2])
        for rows, columns, block in self._blocks:
            if axis == 0:
                for volume, out in zip(stacked, product, strict=True):
                    torch.mm(block, volume[columns], out=out[rows])
            else:
                product[:, rows] = torch.bmm(block.expand(len(stacked), -1, -1), stacked[:, columns])
        return product.view(shape)


class Separable:
    """y = (M0 ⊗ M1 ⊗ M2) x: one matrix along each voxel axis."""

    def __init__(self, matrices: Sequence[np.ndarray], device: torch.device) -> None:
        self.device = device
        self._maps = [AxisMap(matrix, device) for matrix in matrices]
        self.matrices = [axis_map.matrix for axis_map in self._maps]
        # Shrinking first and growing last keeps the volumes in between small.
        axes = [axis for axis in range(3) if axis == 0 or not np.array_equal(matrices[axis], [[1.0]])]
        self._order = sorted(axes, key=lambda axis: matrices[axis].shape[0] / matrices[axis].shape[1])

    @staticmethod
    def cosine(shape: tuple[int, ...], device: torch.device) -> Separable:
        return Separable([cosine_matrix(n) for n in shape], device)

    def __call__(self, x: Tensor) -> Tensor:
        for axis in self._order:
            x = self._maps[axis](x, axis)
        return x

    def __matmul__(self, first: Separable) -> Separable:
        return Separable([a @ b for a, b in zip(self.matrices, first.matrices, strict=True)], self.device)

    @cached_property
    def adjoint(self) -> Separable:
        return Separable([matrix.T for matrix in self.matrices], self.device)
