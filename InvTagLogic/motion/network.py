"""The neural velocity field: learned Fourier features, read by a small residual network."""

from __future__ import annotations

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from ..core.geometry import Grid
from ..optim.operators import LinearOperator
from ..physics.resampling import positions_of
from ..physics.separable import as_tensor

HIDDEN_WIDTH = 8
FEATURE_SCALE_MM = 8.0
GAP_NODES = 5
"""The features are periodic. This gap keeps opposite faces of the volume apart."""


def hartley(x: Tensor) -> Tensor:
    """Sums amplitudes of cos(k · r) + sin(k · r) over the last three axes. It is orthonormal and its own inverse."""
    spectrum = torch.fft.fftn(x, dim=(-3, -2, -1), norm="ortho")
    return spectrum.real - spectrum.imag


class VelocityNetwork:
    """v(r) = f(r) + W₂ tanh(W₁ [f(r), r, 1]) at the nodes, with f(r) = Σ w_k cas(k · r).

    All of w, W₁ and W₂ are trained. They are one flat tensor, so that frames can be stored and extrapolated alike.
    """

    def __init__(self, nodes: Grid, device: torch.device) -> None:
        self.nodes, self.device = nodes, device
        self.period = tuple(fft.next_fast_len(n + GAP_NODES) if n > 1 else 1 for n in nodes.shape)
        steps = [2 * np.pi * fft.fftfreq(n, step) for n, step in zip(self.period, nodes.spacing_mm, strict=True)]
        self.rad_per_mm = np.tensordot(nodes.axes, np.stack(np.meshgrid(*steps, indexing="ij")), 1)
        self._shapes = [torch.Size(shape) for shape in [(3, *self.period), (HIDDEN_WIDTH, 7), (3, HIDDEN_WIDTH)]]
        offsets = positions_of(nodes, device).flatten(1) - as_tensor(nodes.centre_mm, device)[:, None]
        self.coordinates = torch.cat([offsets / offsets.abs().max(), torch.ones_like(offsets[:1])])
        self.inside = (slice(None), *(slice(n) for n in nodes.shape))

    def split(self, weights: Tensor) -> list[Tensor]:
        """Views of w, W₁ and W₂."""
        parts = weights.split([shape.numel() for shape in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def initial_weights(self, seed: int) -> Tensor:
        """Weights that give no motion."""
        weights = torch.zeros(sum(shape.numel() for shape in self._shapes), device="cpu")
        self.split(weights)[1].normal_(std=0.5, generator=torch.Generator().manual_seed(seed))
        return weights.to(self.device)

    def extrapolate(self, latest: Tensor, earlier: Tensor, frames: float) -> Tensor:
        """The weights so many frames on, if the motion keeps changing as it did."""
        ahead = torch.lerp(latest, earlier, -frames)
        self.split(ahead)[1].copy_(self.split(latest)[1])
        return ahead

    def features(self, amplitudes: Tensor) -> Tensor:
        return hartley(amplitudes)[self.inside].reshape(3, -1)

    def __call__(self, weights: Tensor) -> Tangent:
        return Tangent(self, weights)


class Tangent(LinearOperator[Tensor, Tensor]):
    """∂v / ∂weights at some weights, with the velocity there."""

    def __init__(self, network: VelocityNetwork, weights: Tensor) -> None:
        self._network, self._weights = network, weights
        amplitudes, self._hidden, self._output = network.split(weights)
        features = network.features(amplitudes)
        self._inputs = torch.cat([features / FEATURE_SCALE_MM, network.coordinates])
        self._activations = (self._hidden @ self._inputs).tanh()
        self._slopes = 1 - self._activations.square()
        self._from_features = self._hidden[:, :3] / FEATURE_SCALE_MM
        self.velocity_mm = torch.addmm(features, self._output, self._activations).view(3, *network.nodes.shape)

    def __call__(self, change: Tensor) -> Tensor:
        """(3, nodes): how the velocity changes with the weights."""
        amplitudes, hidden, output = self._network.split(change)
        features = self._network.features(amplitudes)
        inner = (hidden @ self._inputs).addmm_(self._from_features, features).mul_(self._slopes)
        return features.addmm_(output, self._activations).addmm_(self._output, inner)

    def adjoint(self, force: Tensor) -> Tensor:
        change = torch.zeros_like(self._weights)
        amplitudes, hidden, output = self._network.split(change)
        inner = (self._output.T @ force).mul_(self._slopes)
        hidden.copy_(inner @ self._inputs.T)
        output.copy_(force @ self._activations.T)
        amplitudes[self._network.inside] = force.addmm(self._from_features.T, inner).view_as(self.velocity_mm)
        amplitudes.copy_(hartley(amplitudes))
        return change

    push, pull = __call__, adjoint
