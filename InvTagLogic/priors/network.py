"""The built-in diffusion network: a small 3D U-Net with the preconditioning of Karras et al. (2022)."""

from __future__ import annotations

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .guidance import HINTS, TYPICAL_HINT

DATA_MEAN, DATA_STD = 0.3, 0.25
TYPICAL_ERROR, TYPICAL_FIRMNESS = 0.025, 2.0
FIRST_SHARES, SHARE_SCALE = (0.4, 0.1, 0.0), 0.3
"""How far a network follows each hint before it is tuned, and about how much it may come to differ from that."""
EMBEDDING_WIDTH = 64


class Convolution(nn.Module):
    """A cubic convolution whose kernel is a matrix, which Muon needs and which is channels-last as stored."""

    def __init__(self, inputs: int, outputs: int, size: int = 3, scale: float = 1.0) -> None:
        super().__init__()
        self.size = size
        fan_in = inputs * size**3
        self.kernel = nn.Parameter(torch.randn(outputs, fan_in) * scale / fan_in**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor, gain: Tensor | None = None, shift: Tensor | None = None) -> Tensor:
        kernel: Tensor = self.kernel
        bias: Tensor = self.bias
        if gain is not None and shift is not None:
            kernel, bias = kernel * gain[:, None], bias * gain + shift
        kernel = kernel.view(len(kernel), self.size, self.size, self.size, -1).permute(0, 4, 1, 2, 3)
        halving = self.size == 2
        return F.conv3d(x, kernel.to(x.dtype), bias.to(x.dtype), 1 + halving, 0 if halving else self.size // 2)


class ResidualBlock(nn.Module):
    """Two convolutions, told the noise level. No normalisation, so a tile gives what the whole volume would."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = Convolution(width, width), Convolution(width, width, scale=0.1)
        self.modulation = nn.Linear(EMBEDDING_WIDTH, 2 * width)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        gain, shift = self.modulation(embedding).chunk(2, dim=1)
        if len(x) == 1:
            # Folding one noise level into the kernel saves two passes over the volume.
            hidden = self.first(x, 1 + gain[0], shift[0])
        else:
            gain, shift = (part[:, :, None, None, None].to(x.dtype) for part in (gain, shift))
            hidden = torch.addcmul(shift, self.first(x), 1 + gain)
        return self.second(F.relu_(hidden)).add_(x)


def fold_voxels(x: Tensor) -> Tensor:
    """Turn each 2 x 2 x 2 block of voxels into channels."""
    batch, channels, i, j, k = x.shape
    blocks = x.reshape(batch, channels, i // 2, 2, j // 2, 2, k // 2, 2).permute(0, 2, 4, 6, 3, 5, 7, 1)
    return blocks.reshape(batch, i // 2, j // 2, k // 2, 8 * channels).permute(0, 4, 1, 2, 3)


def unfold_voxels(x: Tensor) -> Tensor:
    """The inverse of `fold_voxels`."""
    batch, channels, i, j, k = x.shape
    blocks = x.permute(0, 2, 3, 4, 1).reshape(batch, i, j, k, 2, 2, 2, channels // 8).permute(0, 1, 4, 2, 5, 3, 6, 7)
    return blocks.reshape(batch, 2 * i, 2 * j, 2 * k, channels // 8).permute(0, 4, 1, 2, 3)


class DiffusionUNet(nn.Module):
    """D(x, sigma) = E[clean | clean + sigma * noise = x], for intensities that span 0 to 1."""

    def __init__(self, widths: tuple[int, ...] = (48, 64, 96)) -> None:
        super().__init__()
        self.widths = widths
        self.embed = nn.Sequential(nn.Linear(8, EMBEDDING_WIDTH), nn.SiLU())
        self.enter, self.leave = Convolution(8, widths[0]), Convolution(widths[0], 8, scale=0.0)
        self.encoders = nn.ModuleList(ResidualBlock(width) for width in widths)
        self.decoders = nn.ModuleList(ResidualBlock(width) for width in widths[:-1])
        self.downs = nn.ModuleList(Convolution(fine, coarse, 2) for fine, coarse in pairwise(widths))
        self.ups = nn.ModuleList(Convolution(coarse, 8 * fine, 1, 0.3) for fine, coarse in pairwise(widths))

    @property
    def size_multiple(self) -> int:
        """Each side of the input must be a multiple of this."""
        return 1 << len(self.widths)

    def forward(self, noisy: Tensor, sigma: Tensor, precision: torch.dtype = torch.float32) -> Tensor:
        """Denoise `noisy` (batch, 1, i, j, k) at `sigma` (batch), convolving in `precision`."""
        features = self._features(self.enter(_folded(noisy, sigma, precision)), self.embed(_waves(sigma)))
        kept, correction = DATA_STD / _spread(sigma), unfold_voxels(self.leave(features)).float()
        return DATA_MEAN + (kept * (noisy - DATA_MEAN) + sigma[:, None, None, None, None] * correction) * kept

    def _features(self, x: Tensor, embedding: Tensor) -> Tensor:
        skips = []
        for level, down in enumerate(self.downs):
            x = self.encoders[level](x, embedding)
            skips.append(x)
            x = down(x)
        x = self.encoders[-1](x, embedding)
        for level in reversed(range(len(self.ups))):
            x = unfold_voxels(self.ups[level](x)) + skips.pop()
            x = self.decoders[level](x, embedding)
        return x


class GuidedUNet(DiffusionUNet):
    """The same denoiser, with a second way in and out: from a `Guidance` to the anatomy and its error."""

    def __init__(self, widths: tuple[int, ...] = (48, 64, 96)) -> None:
        super().__init__(widths)
        self.hints = Convolution(8 * HINTS, widths[0], scale=0.1)
        self.leave_guided = Convolution(widths[0], 8 + HINTS + 8, scale=0.0)
        self.embed_firmness = nn.Linear(3, EMBEDDING_WIDTH)
        nn.init.zeros_(self.embed_firmness.weight)
        nn.init.zeros_(self.embed_firmness.bias)

    @staticmethod
    def around(denoiser: DiffusionUNet) -> GuidedUNet:
        network = GuidedUNet(denoiser.widths)
        network.load_state_dict(denoiser.state_dict(), strict=False)
        return network

    def restore(
        self, volumes: Tensor, firmness: Tensor, sigma: Tensor, precision: torch.dtype = torch.float32
    ) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the anatomy, each (batch, 1, i, j, k), given a batch of `Guidance`.

        Besides its own correction, the network says for each block of 2 x 2 x 2 voxels how far to follow each hint.
        """
        fitted, hints = volumes[:, :1], fold_voxels(volumes[:, 1:].to(precision))
        embedding = self.embed(_waves(sigma)) + self.embed_firmness(firmness - TYPICAL_FIRMNESS)
        outputs = self.leave_guided(
            self._features(self.hints(hints).add_(self.enter(_folded(fitted, sigma, precision))), embedding)
        )
        correction, shares, log_error = outputs.split([8, HINTS, 8], dim=1)
        for hint, first_share in enumerate(FIRST_SHARES):
            share = first_share + SHARE_SCALE * shares[:, hint, None]
            correction = torch.addcmul(correction, hints[:, hint::HINTS], share)
        error = (log_error.float() / 2).clamp(-4, 4).exp()
        return fitted + TYPICAL_HINT * unfold_voxels(correction).float(), TYPICAL_ERROR * unfold_voxels(error)


def _waves(sigma: Tensor) -> Tensor:
    # Training seldom draws levels beyond these, and the best correction hardly changes there.
    angles = sigma.clamp(0.012, 3.0).log()[:, None] * torch.tensor([0.25, 0.5, 1.0, 2.0], device=sigma.device)
    return torch.cat([angles.sin(), angles.cos()], dim=1)


def _spread(sigma: Tensor) -> Tensor:
    return (sigma[:, None, None, None, None] ** 2 + DATA_STD**2).sqrt()


def _folded(noisy: Tensor, sigma: Tensor, precision: torch.dtype) -> Tensor:
    return fold_voxels(((noisy - DATA_MEAN) / _spread(sigma)).to(precision))
