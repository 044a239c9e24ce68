"""Fit a tag's plane wave and bend to noisy measurements of its phase."""

from __future__ import annotations

import numpy as np

from ...core.geometry import Grid, Volume
from ...physics.matrices import spline_matrix
from ...physics.resampling import axis_positions
from ...physics.tags import Tag

KNOT_MM = 28.0
STIFFNESS = 0.004
"""Of the penalty on second differences, as a share of the best-measured knot's weight."""


class SmoothFit:
    """Weighted least squares on `lattice`: a plane, and a cubic spline as smooth as a scanner's field error."""

    def __init__(self, lattice: Grid, fine: bool = False) -> None:
        """`fine` is for measurements that the anatomy disturbs little."""
        self.lattice, self._stiffness = lattice, STIFFNESS * (0.02 if fine else 1)
        knots = lattice.covering(
            max(KNOT_MM * (0.7 if fine else 1), float((np.array(lattice.shape) * lattice.spacing_mm).max()) / 10)
        )
        self._shape = knots.shape
        self._bases = [spline_matrix(at, n) for at, n in zip(axis_positions(knots, lattice), knots.shape, strict=True)]
        self._penalty = np.zeros((np.prod(knots.shape),) * 2)
        for orders in [(2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0), (1, 0, 1), (0, 1, 1)]:
            differences = [np.diff(np.eye(n), order, axis=0) for n, order in zip(knots.shape, orders, strict=True)]
            i, j, k = (d.T @ d for d in differences)
            self._penalty += np.kron(np.kron(i, j), k)

    def spline(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        i, j, k = self._bases
        pairs = [np.einsum("xa,xb->xab", basis, basis) for basis in self._bases]
        normal = np.einsum("xyz,xab,ycd,zef->acebdf", weight, *pairs, optimize=True).reshape(self._penalty.shape)
        right = np.einsum("xyz,xa,yb,zc->abc", weight * values, i, j, k, optimize=True).ravel()
        normal += normal.diagonal().max() * (self._stiffness * self._penalty + 1e-5 * np.eye(len(right)))
        return np.einsum(
            "abc,xa,yb,zc->xyz", np.linalg.solve(normal, right).reshape(self._shape), i, j, k, optimize=True
        )

    def tag(self, angle: np.ndarray, weight: np.ndarray, least_bend_mm: float) -> Tag:
        """The tag whose θ is `angle`. A bend whose RMS is under `least_bend_mm` is taken for noise."""
        centre_mm = self.lattice.centre_mm
        design = np.c_[(self.lattice.all_positions() - centre_mm).reshape(-1, 3), np.ones(angle.size)]
        root = np.sqrt(weight.astype(float)).ravel()
        plane = np.linalg.lstsq(design * root[:, None], angle.ravel() * root, rcond=1e-9)[0]
        rad_per_mm = float(np.linalg.norm(plane[:3]))
        bend_mm = self.spline(angle - (design @ plane).reshape(angle.shape), weight) / rad_per_mm
        rms_mm = np.sqrt(np.average(bend_mm**2, weights=weight))
        bend = Volume(bend_mm.astype(np.float32), self.lattice) if rms_mm > least_bend_mm else None
        return Tag(plane[:3] / rad_per_mm, 2 * np.pi / rad_per_mm, float(plane[3] - plane[:3] @ centre_mm), 0.5, bend)
