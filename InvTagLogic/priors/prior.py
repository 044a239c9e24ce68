"""What the solver asks of a prior, and the priors that it can be given."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.errors import InputError
from ..devices import fast_precision, free_bytes
from ..physics.resampling import window
from .guidance import Guidance
from .medforj import is_medforj_file, load_medforj
from .network import DiffusionUNet, GuidedUNet
from .total_variation import TotalVariation
from .weights_file import load_network

SHIPPED = Path(__file__).parent / "weights"
TILE_SIDE, FRUGAL_TILE_SIDE, TILE_OVERLAP = 256, 64, 16
MOST_GUIDED_VOXELS = 4_500_000
MIRRORINGS = ((0, 1), (0, 2), (1, 2), ())
"""Any two differ along two axes."""
BLANK_SIDE, BLANK_MIDDLE = 32, (slice(12, 20),) * 3
LOCAL_MEAN_VOXELS = 2.0
BYTES_PER_VOXEL = 600
"""Four times what the network takes, which leaves room for the solver."""

Apply = Callable[[Tensor], Tensor]
"""A network, on a batch of one tile."""


class Prior(Protocol):
    def denoise(self, noisy: Tensor, sigma: float) -> Tensor:
        """E[clean | clean + sigma * noise = noisy], for one volume whose intensities span about 0 to 1."""


@dataclass(frozen=True)
class NonNegative:
    """Knows only that no anatomy is below zero, and so that there is no detail where its local mean is zero.

    Clipping alone would turn the noise in air into a haze. This is the filter of Lee (1980), with the local mean for
    the spread of the detail, and `error` for that of the noise.
    """

    error: float = 0.0

    def denoise(self, noisy: Tensor, sigma: float) -> Tensor:
        if not self.error:
            return noisy.clamp(min=0)
        mean = window(LOCAL_MEAN_VOXELS, noisy)(noisy)
        noise_share = mean.clamp(min=0).div_(self.error).square_().add_(1).reciprocal_()
        return noisy.lerp(mean, noise_share).clamp_(min=0)


class DiffusionPrior:
    """Runs the network on a volume of any size, in tiles if it is large."""

    _overlap = TILE_OVERLAP

    def __init__(self, network: DiffusionUNet, device: torch.device, tile_side: int = TILE_SIDE) -> None:
        self._network, self._precision, self._side = network.to(device), fast_precision(device), tile_side

    def denoise(self, noisy: Tensor, sigma: float) -> Tensor:
        level, bits = noisy.new_full((1,), sigma), random.Random(sigma).getrandbits(3)
        mirrored = [axis for axis in range(3) if bits >> axis & 1]
        return self._tiled(lambda tile: self._network(tile, level, self._precision), noisy[None], mirrored)[0]

    def _tile_counts(self, shape: Sequence[int]) -> list[int]:
        return [1 if n <= self._side else -(-n // (self._side - 2 * self._overlap)) for n in shape]

    def _tiled(self, apply: Apply, volumes: Tensor, mirrored: Sequence[int]) -> Tensor:
        counts = self._tile_counts(volumes.shape[1:])
        if max(counts) == 1:
            return self._whole(apply, volumes, mirrored)
        outputs = None
        for parts in product(*map(self._spans, volumes.shape[1:], counts)):
            taken, kept, placed = ((slice(None), *spans) for spans in zip(*parts, strict=True))
            tile = self._whole(apply, volumes[taken], mirrored)[kept]
            outputs = tile.new_empty(len(tile), *volumes.shape[1:]) if outputs is None else outputs
            outputs[placed] = tile
        assert outputs is not None
        return outputs

    def _spans(self, size: int, count: int) -> list[tuple[slice, slice, slice]]:
        multiple = self._network.size_multiple
        length = -(-size // (count * multiple)) * multiple
        spans = []
        for start in range(0, size, length):
            first = max(start - self._overlap, 0)
            kept = slice(start - first, start - first + length)
            spans.append((slice(first, start + length + self._overlap), kept, slice(start, start + length)))
        return spans

    def _whole(self, apply: Apply, volumes: Tensor, mirrored: Sequence[int]) -> Tensor:
        # The network leaves a faint lattice, which would add up over a sampler's steps if it always lay the same way.
        flipped = [1 + axis for axis in mirrored]
        shape, batch = volumes.shape[1:], volumes.flip(flipped)[None]
        padding = [side for n in reversed(shape) for side in (0, -n % self._network.size_multiple)]
        batch = F.pad(batch, padding, "replicate") if any(padding) else batch
        return apply(batch)[0][(slice(None), *(slice(n) for n in shape))].flip(flipped)


class GuidedPrior(DiffusionPrior):
    """A diffusion prior that was tuned within the solver, and so also knows the errors that a fit to scans has."""

    _network: GuidedUNet
    _overlap = TILE_OVERLAP // 2

    def _tile_counts(self, shape: Sequence[int]) -> list[int]:
        """The solver holds all frames meanwhile, so the longest axis is cut further."""
        counts, longest = super()._tile_counts(shape), max(range(3), key=lambda axis: shape[axis])
        counts[longest] *= math.ceil(math.prod(shape) / math.prod(counts) / MOST_GUIDED_VOXELS)
        return counts

    def restore(self, guidance: Guidance, sigma: float, number: int = 0) -> tuple[Tensor, Tensor]:
        """The anatomy's mean and standard deviation, given the fit to the scans in a round of this `number`."""
        order = guidance.sharpest_first()
        turned, level = guidance.turned(order), guidance.volumes.new_full((1,), sigma)

        def apply(tile: Tensor) -> Tensor:
            return torch.cat(self._network.restore(tile, turned.firmness[None], level, self._precision), dim=1)

        back, mirrored = [order.index(axis) for axis in range(3)], MIRRORINGS[number % len(MIRRORINGS)]
        mean, error = (volume.permute(back).contiguous() for volume in self._tiled(apply, turned.volumes, mirrored))
        # Training heads have noise in their air, and magnitude scans could not take such a haze back.
        haze = apply(turned.volumes.new_zeros(1, len(turned.volumes), *[BLANK_SIDE] * 3))[0, 0]
        return mean.sub_(haze[BLANK_MIDDLE].mean().clamp(min=0)), error


def load_prior(name_or_file: str | Path, device: torch.device, is_frugal: bool = False) -> Prior:
    if name_or_file == "tv":
        return TotalVariation()
    if name_or_file == "medforj":
        return load_medforj(None, device)
    shipped = {file.stem: file for file in SHIPPED.glob("*.safetensors")}
    path = shipped.get(str(name_or_file), Path(name_or_file))
    if not path.is_file():
        names = ", ".join([*sorted(shipped), "medforj", "tv"])
        raise InputError(f"There is no prior '{name_or_file}'. Choose {names}, or a file made by 'invtag train-prior'.")
    if is_medforj_file(path):
        return load_medforj(path, device)
    # On a CPU the tiles are fixed, so that the result does not depend on what else is running.
    side = TILE_SIDE if device.type == "cpu" else int((free_bytes(device) / BYTES_PER_VOXEL) ** (1 / 3))
    side = FRUGAL_TILE_SIDE if is_frugal else min(max(side, FRUGAL_TILE_SIDE), TILE_SIDE)
    network = load_network(path)
    return (GuidedPrior if isinstance(network, GuidedUNet) else DiffusionPrior)(network, device, side)
