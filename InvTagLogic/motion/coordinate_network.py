"""The paper's velocity field: a fully connected network on the coordinates."""

from __future__ import annotations

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.geometry import Grid
from ..physics.resampling import positions_of
from ..physics.separable import as_tensor

WAVE_MM = 14.0
"""The first layer starts with waves of up to a radian in this length."""
OUTPUT_MM = 2.0


class CoordinateNetwork(nn.Module):
    """Sine activations (Sitzmann et al., 2020). The paper names none, and tanh or ReLU cannot fit a brain's motion."""

    def __init__(self, nodes: Grid, layers: int, width: int, seed: int, device: torch.device) -> None:
        super().__init__()
        self._shape = nodes.shape
        self._inputs = (positions_of(nodes, device).flatten(1).T - as_tensor(nodes.centre_mm, device)) / WAVE_MM
        generator = torch.Generator().manual_seed(seed)
        self.layers = nn.ModuleList(nn.Linear(*sizes) for sizes in pairwise([3, *[width] * layers, 3]))
        with torch.no_grad():
            for layer, reach in zip(self.layers, [1.0, *[(3 / width) ** 0.5] * (layers - 1), 0.0], strict=True):
                assert isinstance(layer, nn.Linear)
                layer.weight.uniform_(-reach, reach, generator=generator)
                layer.bias.uniform_(-3 * reach, 3 * reach, generator=generator)
        self.to(device)

    def forward(self, precision: torch.dtype = torch.float32) -> Tensor:
        """(3, i, j, k): the velocity at the nodes, in mm. The hidden layers multiply in `precision`."""
        x = self.layers[0](self._inputs).sin().to(precision)
        for layer in self.layers[1:-1]:
            assert isinstance(layer, nn.Linear)
            x = F.linear(x, layer.weight.to(precision), layer.bias.to(precision)).sin()
        return (OUTPUT_MM * self.layers[-1](x.float())).T.reshape(3, *self._shape)
