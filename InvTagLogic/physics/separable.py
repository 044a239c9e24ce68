"""Linear maps that act on each voxel axis alone. Tensors end in the three voxel axes, after any leading ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..optim.operators import LinearOperator
from .matrices import cosine_matrix
from .slabs import WHOLE, Rows, in_threads, slabs_of, splits

BLOCK_ROWS = 16
BLOCK_COLUMNS = 1024
"""Of a slab, for a product along the first axis. So small a product is not repacked, and stays in the cache."""
NEGLIGIBLE = 2e-6
LEAST_BANDED_SIDE = 128


def as_tensor(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, np.float32)).to(device)


class AxisMap:
    """One matrix. On slabs, a banded one is applied in blocks of rows that skip its zeros.

    Slabs go through numpy, which multiplies small strided blocks in place, about twice as fast as torch.
    """

    def __init__(self, matrix: np.ndarray, device: torch.device) -> None:
        self.matrix = np.where(np.abs(matrix) < NEGLIGIBLE * np.abs(matrix).max(), 0, matrix)
        self._dense = as_tensor(self.matrix, device)
        self._bands: dict[tuple[int, int], tuple[slice, np.ndarray]] = {}

    def __call__(self, x: Tensor, axis: int) -> Tensor:
        shape = list(x.shape)
        size, shape[axis - 3] = shape[axis - 3], len(self.matrix)
        stacked = x.reshape(-1, size, x.shape[x.ndim + axis - 2 :].numel())
        if stacked.shape[2] == 1:
            return (stacked[..., 0] @ self._dense.T).view(shape)
        return torch.bmm(self._dense.expand(len(stacked), -1, -1), stacked).view(shape)

    def _block(self, rows: slice) -> tuple[slice, np.ndarray]:
        if (key := (rows.start, rows.stop)) not in self._bands:
            used = np.flatnonzero(self.matrix[rows].any(0))
            columns = slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)
            self._bands[key] = columns, self.matrix[rows, columns].astype(np.float32)
        return self._bands[key]

    @cached_property
    def _blocks(self) -> list[tuple[slice, slice, np.ndarray, np.ndarray]]:
        step = len(self.matrix) if self.is_dense else BLOCK_ROWS
        blocks = [(rows := slice(n, n + step), *self._block(rows)) for n in range(0, len(self.matrix), step)]
        return [(rows, columns, block, block.T.copy()) for rows, columns, block in blocks]

    @cached_property
    def is_dense(self) -> bool:
        return bool(np.count_nonzero(self.matrix) > 0.5 * self.matrix.size)

    def across(self, x: np.ndarray, rows: slice) -> np.ndarray:
        """Some rows of the product along the first voxel axis."""
        (columns, block), plane = self._block(rows), x.shape[-2:]
        lines = next(n for n in range(max(BLOCK_COLUMNS // plane[1], 1), 0, -1) if plane[0] % n == 0)
        product = np.empty((*x.shape[:-3], len(block), *plane), np.float32)

        def in_chunks(volume: np.ndarray) -> np.ndarray:
            return volume.reshape(*volume.shape[:-2], -1, lines * plane[1]).swapaxes(-3, -2)

        if rows is WHOLE:
            chunks, outs = in_chunks(x[..., columns, :, :]), in_chunks(product)
            list(
                in_threads(lambda n: np.matmul(block, chunks[..., n, :, :], outs[..., n, :, :]), range(outs.shape[-3]))
            )
        else:
            np.matmul(block, in_chunks(x[..., columns, :, :]), in_chunks(product))
        return product

    def within(self, x: np.ndarray, axis: int, out: np.ndarray | None = None) -> np.ndarray:
        """The product along the second or the third voxel axis."""
        shape = list(x.shape)
        shape[axis - 3] = len(self.matrix)
        product = np.empty(shape, np.float32) if out is None else out
        for rows, columns, block, transposed in self._blocks:
            if axis == 1:
                np.matmul(block, x[..., columns, :], product[..., rows, :])
            else:
                np.matmul(x[..., columns], transposed, product[..., rows])
        return product


class Separable(LinearOperator[Tensor, Tensor]):
    """y = (M0 ⊗ M1 ⊗ M2) x: one matrix along each voxel axis."""

    def __init__(self, matrices: Sequence[np.ndarray], device: torch.device) -> None:
        self.device = device
        self._maps = [AxisMap(matrix, device) for matrix in matrices]
        self.matrices = [axis_map.matrix for axis_map in self._maps]
        self.shape = tuple(len(matrix) for matrix in matrices)
        # Shrinking first and growing last keeps the volumes in between small.
        axes = [axis for axis in range(3) if axis == 0 or not np.array_equal(matrices[axis], [[1.0]])]
        self._order = sorted(axes, key=lambda axis: matrices[axis].shape[0] / matrices[axis].shape[1])
        self._is_large_slice = 2 not in axes and min(self.shape[:2]) >= LEAST_BANDED_SIDE

    @staticmethod
    def cosine(shape: tuple[int, ...], device: torch.device) -> Separable:
        return Separable([cosine_matrix(n) for n in shape], device)

    def __call__(self, x: Tensor) -> Tensor:
        if self._is_large_slice and x.is_cpu and not x.requires_grad and x.dtype == torch.float32:
            plane = self._maps[0].within(x.contiguous().numpy()[..., 0], 1)
            return torch.from_numpy(self._maps[1].within(plane, 2))[..., None]
        if not self._splits(x):
            for axis in self._order:
                x = self._maps[axis](x, axis)
            return x
        return self._in_planes(self._across(x), (*x.shape[:-3], *self.shape), x, x.numel() // 2)

    def _splits(self, x: Tensor) -> bool:
        return splits(max(x.numel(), x.shape[:-3].numel() * math.prod(self.shape)), x)

    def rows_of(self, x: Tensor) -> Rows:
        """y by slabs, for a caller that goes on with each while it is in the cache."""
        if not self._splits(x):
            whole = self(x)
            return lambda rows: whole[..., rows, :, :]
        across = self._across(x)
        return lambda rows: torch.from_numpy(self._within(across(rows).numpy()))

    def of_rows(self, make: Rows, shape: Sequence[int], like: Tensor) -> Rows:
        """Likewise for an x of `shape` that is made by slabs too, and is never whole."""
        if not splits(math.prod(shape), like):
            return self.rows_of(make(WHOLE))
        return self._across(self._in_planes(make, (*shape[:-2], *self.shape[1:]), like, math.prod(shape)))

    def _across(self, x: Tensor) -> Rows:
        first, voxels = self._maps[0], x.contiguous().numpy()
        # Each slab of a dense product would read the whole volume.
        if first.is_dense and splits(x.numel() // 4, x):
            ahead = torch.from_numpy(first.across(voxels, WHOLE))
            return lambda rows: ahead[..., rows, :, :]
        return lambda rows: torch.from_numpy(first.across(voxels, rows))

    def _within(self, slab: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        axes = [axis for axis in self._order if axis]
        for axis in axes:
            slab = self._maps[axis].within(slab, axis, out if axis == axes[-1] else None)
        if out is not None and not axes:
            out[:] = slab
        return slab

    def _in_planes(self, make: Rows, shape: Sequence[int], like: Tensor, voxels: int) -> Tensor:
        """The products along the last two axes, of each slab that `make` gives."""
        whole = like.new_empty(shape)
        slabs, out = slabs_of(shape, like, voxels), whole.numpy()
        list(in_threads(lambda rows: self._within(make(rows).numpy(), out[..., rows, :, :]), slabs))
        return whole

    def __matmul__(self, first: Any) -> Any:
        """Two separable maps are multiplied out into one."""
        if not isinstance(first, Separable):
            return super().__matmul__(first)
        return Separable([a @ b for a, b in zip(self.matrices, first.matrices, strict=True)], self.device)

    @cached_property
    def adjoint(self) -> Separable:  # type: ignore[override]
        return Separable([matrix.T for matrix in self.matrices], self.device)

    @property
    def H(self) -> Separable:
        return self.adjoint
