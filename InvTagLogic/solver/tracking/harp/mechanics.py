"""The prior on a displacement: tagged tissue bends little and keeps its volume, and it may slide along other tissue."""

from __future__ import annotations

import numpy as np

from ....motion.lattice import VolumeChange
from ....optim.thin_plate import Difference, Penalty, differences, solved
from .settings import NODES_PER_PERIOD, Stiffness


class Mechanics:
    """Weights on the differences of u, and on det(I + ∇u) - 1, around one `displacement`."""

    def __init__(self, stiffness: Stiffness, presence: np.ndarray, displacement: np.ndarray) -> None:
        terms = [
            (slope, stiffness.stretching * NODES_PER_PERIOD**2 * (1 - slope.least(presence)) ** 2)
            for slope in differences(presence.shape, 1)
        ]
        for order, periods, share in ((2, stiffness.bending, stiffness.untagged_share), (3, stiffness.third_order, 0)):
            for bend in differences(presence.shape, order) if periods else ():
                # Cauchy's weights, as in iteratively reweighted least squares.
                held = 1 / (1 + np.square(bend(displacement)).sum(0) / (stiffness.sliding * NODES_PER_PERIOD) ** 2)
                terms.append(
                    (bend, (periods * NODES_PER_PERIOD) ** (2 * order) * (bend.least(presence) * held + share))
                )
        self.bending = Penalty(terms, np.full(presence.shape, stiffness.rest))
        cell = Difference(presence.shape, tuple(range(presence.ndim)))
        self._cells = stiffness.incompressibility * cell.least(presence)
        self._volume = VolumeChange(displacement) if stiffness.incompressibility else None
        self._volume_diagonal = stiffness.incompressibility * presence / 2

    def swelling_force(self, displacement: np.ndarray) -> np.ndarray | float:
        """Towards the volume that the tissue had."""
        if self._volume is None:
            return 0.0
        volume = VolumeChange(displacement)
        return volume.adjoint(self._cells * (1 - volume.ratio))

    def step(self, weight: np.ndarray, force: np.ndarray, scale: np.ndarray | float, cg_steps: int) -> np.ndarray:
        """Gauss-Newton's, for data of some `weight` and a bending stiffness that is `scale` times this one."""

        def curvature(change: np.ndarray) -> np.ndarray:
            total = weight * change + scale * self.bending(change)
            return total if self._volume is None else total + self._volume.adjoint(self._cells * self._volume(change))

        return solved(curvature, force, weight + scale * self.bending.diagonal + self._volume_diagonal, cg_steps)
