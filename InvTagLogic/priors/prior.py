"""What the solver asks of a prior, and the priors that it can be given."""

from __future__ import annotations

import random
from itertools import product
from pathlib import Path
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.errors import InputError
from ..devices import fast_precision, free_bytes
from .medforj import is_medforj_file, load_medforj
from .network import DiffusionUNet
from .total_variation import TotalVariation
from .weights_file import load_network

SHIPPED = Path(__file__).parent / "weights"
TILE_SIDE, FRUGAL_TILE_SIDE, TILE_OVERLAP = 256, 64, 16
BYTES_PER_VOXEL = 600
"""Four times what the network takes, which leaves room for the solver."""


class Prior(Protocol):
    def denoise(self, noisy: Tensor, sigma: float) -> Tensor:
        """E[clean | clean + sigma * noise = noisy], for one volume whose intensities span about 0 to 1."""


class NonNegative:
    """Knows only that no anatomy is below zero."""

    def denoise(self, noisy: Tensor, sigma: float) -> Tensor:
        return noisy.clamp(min=0)


class DiffusionPrior:
    """Runs the network on a volume of any size, in tiles if it is large."""

    def __init__(self, network: DiffusionUNet, device: torch.device, tile_side: int = TILE_SIDE) -> None:
        self._network, self._precision, self._side = network.to(device), fast_precision(device), tile_side

    def denoise(self, noisy: Tensor, sigma: float) -> Tensor:
        if max(noisy.shape) <= self._side:
            return self._whole(noisy, sigma)
        clean = torch.empty_like(noisy)
        for parts in product(*(self._spans(n) for n in noisy.shape)):
            taken, kept, placed = zip(*parts, strict=True)
            clean[placed] = self._whole(noisy[taken], sigma)[kept]
        return clean

    def _spans(self, size: int) -> list[tuple[slice, slice, slice]]:
        multiple = self._network.size_multiple
        count = 1 if size <= self._side else -(-size // (self._side - 2 * TILE_OVERLAP))
        length = -(-size // (count * multiple)) * multiple
        spans = []
        for start in range(0, size, length):
            first = max(start - TILE_OVERLAP, 0)
            kept = slice(start - first, start - first + length)
            spans.append((slice(first, start + length + TILE_OVERLAP), kept, slice(start, start + length)))
        return spans

    def _whole(self, noisy: Tensor, sigma: float) -> Tensor:
        # The network leaves a faint lattice, which would add up over a sampler's steps if it always lay the same way.
        mirrored = [axis for axis in range(3) if random.Random(sigma).getrandbits(3) >> axis & 1]
        noisy = noisy.flip(mirrored)
        padding = [side for n in reversed(noisy.shape) for side in (0, -n % self._network.size_multiple)]
        padded = F.pad(noisy[None, None], padding, "replicate") if any(padding) else noisy[None, None]
        clean = self._network(padded, torch.full((1,), sigma, device=noisy.device), self._precision)
        return clean[0, 0][tuple(slice(n) for n in noisy.shape)].flip(mirrored)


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
    return DiffusionPrior(load_network(path), device, side)
