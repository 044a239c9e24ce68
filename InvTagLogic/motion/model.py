"""φ = rigid ∘ exp(v(θ)), and a Gauss-Newton step on the weights θ with the rigid part solved exactly beside them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from ..core.geometry import Grid
from ..optim.cg import cg
from ..physics.resampling import interpolation_at, transform
from ..physics.separable import as_tensor
from .flow import Flow
from .network import HIDDEN_WIDTH, VelocityNetwork
from .rigid import rigid_basis, rigid_matrix
from .spectrum import MotionSpectrum

LAYER_SHARE = 0.03
"""The spread of the output layer's weights under the prior, as a share of the motion's."""
HIDDEN_DAMPING = 100.0
"""The hidden layer has no prior, and is far from linear: this keeps its steps short."""
SPECTRUM_UPDATES = 2
"""Of the prior in each step, each followed by a solve."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """φ = rigid ∘ exp(network(weights)), and the prior that it is fitted under."""

    weights: Tensor
    rigid: np.ndarray
    spectrum: np.ndarray
    expected: Tensor | None = None
    """The prior's centre, with a fixed spectrum. If None, the centre is no motion and the spectrum is learned."""


class Quadratic:
    """δᵀ curvature δ / 2 - force · δ over the nodes, for changes δ of the velocity, after the best rigid change."""

    def __init__(self, curvature: Tensor, force: Tensor, turns: Tensor) -> None:
        self._curvature, self._force, self._turns = curvature, force, turns
        self.information = curvature.diagonal().sum(-1) / 3
        self._stiff_turns = (curvature * turns.view(6, 1, 3, -1)).sum(2).flatten(1)
        gram = (self._stiff_turns @ turns.T).cpu().numpy().astype(float)
        self._inverse = as_tensor(np.linalg.inv(gram + (1e-2 + 1e-6 * gram.trace()) * np.eye(6)), force.device)
        self.force = self._without_rigid(force)

    def _without_rigid(self, force: Tensor) -> Tensor:
        return force - (self._inverse @ (self._turns @ force.flatten()) @ self._stiff_turns).view_as(force)

    def __call__(self, change: Tensor) -> Tensor:
        return self._without_rigid((self._curvature * change).sum(1))

    def rigid_step(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """The six numbers of `rigid_matrix` that go best with a change, and the two changes together."""
        step = self._inverse @ (self._turns @ self._force.flatten() - self._stiff_turns @ change.flatten())
        return step, change + (step @ self._turns).view_as(change)


class MotionModel:
    def __init__(
        self, nodes: Grid, squarings: int, unmeasured: np.ndarray, device: torch.device, voxel_mm: float = 0.0
    ) -> None:
        """`unmeasured` is a unit vector along which the motion stays zero, or is zero itself."""
        self.network, self.flow = VelocityNetwork(nodes, device), Flow(nodes, squarings, device)
        self.prior = MotionSpectrum(self.network, unmeasured, voxel_mm)
        across = np.outer(unmeasured, unmeasured)
        self._measured = as_tensor(np.eye(3) - across, device)
        self._rigid_freedom = as_tensor(block_diag(across if across.any() else np.eye(3), np.eye(3) - across), device)

    def halfway(self, iterate: Iterate) -> Tensor:
        return self.flow.halfway(torch.tensordot(self._measured, self.network(iterate.weights).velocity_mm, 1))

    def origins_mm(self, iterate: Iterate, halfway: Tensor | None = None) -> Tensor:
        """φ on the nodes."""
        displacement = self.flow.squared(self.halfway(iterate) if halfway is None else halfway)
        return transform(iterate.rigid, self.flow.rest_mm + displacement)

    def improved(
        self, iterate: Iterate, halfway: Tensor, curvature: Tensor, force: Tensor, steps: int
    ) -> tuple[Iterate, float]:
        """The next iterate, and how far it moved the tissue, given the cost of moving the tissue at each node.

        A change of velocity acts on tissue halfway along its path, so the cost is carried there.
        """
        undo = torch.einsum("ab...,bc->ac...", self.flow.inverse_gradient(halfway), self._measured)
        curvature = (undo[:, :, None] * (curvature[:, :, None] * undo[None]).sum(1)[:, None]).sum(0)
        both, midpoints = (
            torch.cat([curvature.flatten(0, 1), (undo * force[:, None]).sum(0)]),
            self.flow.rest_mm + halfway,
        )
        carried = interpolation_at(self.flow.nodes, midpoints).H(both).flatten(1)
        shares = carried[:9:4].sum(0) / carried[:9:4].sum().clamp(min=1e-12)
        centre_mm = (midpoints.flatten(1) @ shares).cpu().numpy().astype(float)
        turns = (undo.flatten(2) * rigid_basis(midpoints.flatten(1), centre_mm)[:, None]).sum(2).flatten(1)
        cost = Quadratic(carried[:9].view(3, 3, -1), carried[9:], self._rigid_freedom @ turns)
        step = torch.zeros_like(iterate.weights)
        for _ in range(SPECTRUM_UPDATES if iterate.expected is None else 1):
            step, change = self._solved(iterate, cost, step, steps)
            if iterate.expected is None:
                amplitudes = self.network.split(iterate.weights + step)[0]
                iterate = replace(iterate, spectrum=self.prior.learned(iterate.spectrum, amplitudes, cost.information))
        rigid_step, moved = cost.rigid_step(change)
        rigid = iterate.rigid @ rigid_matrix(rigid_step.cpu().numpy().astype(float), centre_mm)
        return replace(iterate, weights=iterate.weights + step, rigid=rigid), float(
            (moved.square().sum(0) @ shares).sqrt()
        )

    def _solved(self, iterate: Iterate, cost: Quadratic, start: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """The most probable change of the weights, and the change of velocity that it gives."""
        tangent, precision = self.network(iterate.weights), 1 / self.prior.variances(iterate.spectrum)
        total, count = cost.information.sum(), 3 * precision[0].numel()
        inverse_diagonal = 1 / (precision + 0.7 * cost.information.square().sum() / total.clamp(min=1e-12))
        layer_mm2 = LAYER_SHARE**2 * self.prior.mean_square_mm2(iterate.spectrum) + 1e-8
        hidden, output = total.new_ones(7 * HIDDEN_WIDTH), total.new_ones(3 * HIDDEN_WIDTH)
        stiffness = torch.cat([HIDDEN_DAMPING * hidden, output / layer_mm2])
        layer_inverse = 1 / (stiffness + total * torch.cat([layer_mm2 * hidden, output]))

        def scaled(x: Tensor, on_features: Tensor, on_layers: Tensor) -> Tensor:
            features = self.prior.scale(x[:count].view(3, *self.network.period), on_features)
            return torch.cat([features.flatten(), x[count:] * on_layers])

        def apply(x: Tensor) -> Tensor:
            return tangent.H(cost(tangent(x))).add_(scaled(x, precision, stiffness))

        # The prior draws the features and the output layer to its centre. The hidden layer it only damps.
        drawn = iterate.weights - (0 if iterate.expected is None else iterate.expected)
        self.network.split(drawn)[1].zero_()
        right = tangent.H(cost.force) - scaled(drawn, precision, stiffness) - apply(start)
        step = start + cg(apply, right, lambda r: scaled(r, inverse_diagonal, layer_inverse), steps)
        return step, tangent(step)
