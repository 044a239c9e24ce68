"""Smoothing splines on a lattice: argmin Σ w (x - z)² + Σ s (D x)², for finite differences D (Wahba 1990).

Values are float32 arrays that end in the lattice's axes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from itertools import combinations_with_replacement, permutations, product
from math import comb
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg


class Difference:
    """The finite difference along `axes` in turn, wherever it fits on the lattice."""

    def __init__(self, shape: tuple[int, ...], axes: tuple[int, ...]) -> None:
        self.shape, orders = shape, np.bincount(axes, minlength=len(shape)).tolist()
        self.taps: list[tuple[Any, int, float]] = []
        """The nodes that each tap reads, its offset among all nodes, and its coefficient."""
        repeats = len(set(permutations(axes)))  # as in the tensor of all derivatives, whose norm has no direction
        for steps in product(*(range(order + 1) for order in orders)):
            nodes = tuple(
                slice(step, size - order + step) for step, size, order in zip(steps, shape, orders, strict=True)
            )
            binomial = np.prod(
                [(-1) ** (order - step) * comb(order, step) for step, order in zip(steps, orders, strict=True)]
            )
            self.taps.append((nodes, int(np.ravel_multi_index(steps, shape)), float(binomial * repeats**0.5)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return reduce(np.add, (coefficient * values[..., *nodes] for nodes, _, coefficient in self.taps))

    def least(self, values: np.ndarray) -> np.ndarray:
        """Of the values that each difference reads."""
        return reduce(np.minimum, (values[nodes] for nodes, _, _ in self.taps))


def differences(shape: tuple[int, ...], order: int) -> list[Difference]:
    """The first give a membrane's energy, and the second a thin plate's."""
    every = combinations_with_replacement(range(len(shape)), order)
    return [Difference(shape, axes) for axes in every if all(axes.count(axis) < shape[axis] for axis in axes)]


class Penalty:
    """Σ Dᵀ s D + diagonal, for pairs of a difference D and its stiffness s at each place."""

    def __init__(self, terms: Iterable[tuple[Difference, np.ndarray]], diagonal: np.ndarray) -> None:
        bands = {0: diagonal.astype(np.float32)}
        for difference, stiffness in terms:
            for (_, row, one), (nodes, column, other) in product(difference.taps, repeat=2):
                if column - row not in bands:
                    bands[column - row] = np.zeros_like(bands[0])
                bands[column - row][nodes] += one * other * stiffness
        self.diagonal = bands[0]
        self._matrix = sparse.dia_array(
            (np.stack([band.ravel() for band in bands.values()]), list(bands)), (diagonal.size,) * 2
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.stack([self._matrix @ row for row in values.reshape(-1, self.diagonal.size)]).reshape(values.shape)


def solved(
    apply: Callable[[np.ndarray], np.ndarray], residual: np.ndarray, diagonal: np.ndarray, steps: int
) -> np.ndarray:
    """apply⁻¹(residual) by conjugate gradients with Jacobi's preconditioner."""
    shape = (residual.size,) * 2

    def flat(function: Callable[[np.ndarray], np.ndarray]) -> linalg.LinearOperator:
        return linalg.LinearOperator(shape, lambda x: function(x.reshape(residual.shape)).ravel(), dtype=np.float32)

    inverse = (1 / diagonal).astype(np.float32)
    right = residual.astype(np.float32).ravel()
    return linalg.cg(flat(apply), right, maxiter=steps, M=flat(lambda x: inverse * x))[0].reshape(residual.shape)
