"""Differential evolution (Storn and Price, 1997), for a few bounded parameters with many false minima."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import differential_evolution

Bounds = Sequence[tuple[float, float]]
LEAST_POPULATION = 5
"""The fewest members that scipy accepts."""


@dataclass(frozen=True)
class Evolution:
    population: int
    """In all, not per parameter."""
    generations: int
    tolerance: float
    seed: int

    def minimise(self, loss: Callable[[np.ndarray], float], bounds: Bounds, start: Sequence[float]) -> np.ndarray:
        """One member starts at `start`, so the result is never worse than it."""
        low, high = np.transpose(bounds)
        size = max(self.population, LEAST_POPULATION), len(bounds)
        members = np.random.default_rng(self.seed).uniform(low, high, size)
        members[0] = np.clip(start, low, high)
        return differential_evolution(
            loss, bounds, maxiter=self.generations, tol=self.tolerance, seed=self.seed, polish=False, init=members
        ).x
