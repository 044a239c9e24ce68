"""Splits a tagged slice into the untagged image and the harmonic image of each tag (Osman et al. 1999).

    g = u (1 - c + c q(θ₁) q(θ₂)) + noise   →   u,  A₁ exp(iθ₁),  A₂ exp(iθ₂)

HARP's band-pass filters blur over a tag period, and so mix the wall with the blood and the chest beside it. A U-Net
corrects them. It has no bias, so that it works alike at any intensity (Mohan et al. 2020). It is trained on simulated
patches alone, by `tools/train_tag_network.py`.
"""

from __future__ import annotations

import math
from itertools import pairwise
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

WEIGHTS = Path(__file__).with_name("network.safetensors")
PERIODS_PX = (3.2, 9.5)
"""The tag periods that it is trained on."""
BAND_WIDTH = 0.36
"""The standard deviation of each Gaussian band, as a share of the tags' frequency."""
BAND_CHANNELS = 12


def filtered(images: Tensor, waves: Tensor) -> Tensor:
    """The network's input: (n, 12, h, w) bands of (n, h, w) images.

    `waves` is (n or 1, 2 tags, 2 axes), in radians per pixel. For lines, the second tag's is zero.
    """
    rows, columns = (2 * math.pi * torch.fft.fftfreq(n, device=images.device) for n in images.shape[1:])
    first, second = waves[:, 0], waves[:, 1]
    centres = torch.stack([first, second, first + second, first - second, 0 * first], 1)[..., None, None]
    width = BAND_WIDTH * first.norm(dim=-1)[:, None, None, None]
    # The floor keeps denormal numbers, which are slow, out of the transforms.
    down, along = (
        ((steps - centres[:, :, axis]) ** 2 / (-2 * width**2)).clamp(min=-15).exp()
        for axis, steps in enumerate((rows[:, None], columns))
    )
    bands = down * along
    bands[:, :4] -= bands[:, :4, :1, :1] * bands[:, 4:]  # as in Morlet's wavelet: the mean does not pass
    bands[:, 1:4] *= (second.norm(dim=-1) > 0)[:, None, None, None]
    passed = torch.fft.ifft2(torch.fft.fft2(images)[:, None] * bands)
    tags = 4 * passed[:, :4]
    parts = torch.stack([tags.real, tags.imag], 2).flatten(1, 2)
    low = passed[:, 4:].real
    return torch.cat([low, parts, tags[:, :2].abs(), 2 * (images[:, None] - low)], 1)


def _convolutions(*channels: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for given, made in pairwise(channels):
        layers += [nn.Conv2d(given, made, 3, padding=1, bias=False), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)


class TagNetwork(nn.Module):
    """From `filtered` to 5 channels: u, then the real and imaginary part of 4 A exp(iθ) for each tag."""

    def __init__(self) -> None:
        super().__init__()
        self.fine, self.fine_out = _convolutions(BAND_CHANNELS, 16), _convolutions(16, 16)
        self.middle, self.middle_out = _convolutions(32, 32, 32), _convolutions(32, 32, 32)
        self.coarse, self.coarse_out = _convolutions(48, 48, 48, 48), _convolutions(48, 48, 48, 48)
        self.middle_last, self.fine_last = _convolutions(32, 32, 32), _convolutions(16, 16)
        self.to_middle, self.to_coarse = nn.Conv2d(16, 32, 2, 2, bias=False), nn.Conv2d(32, 48, 2, 2, bias=False)
        self.from_coarse = nn.ConvTranspose2d(48, 32, 2, 2, bias=False)
        self.from_middle = nn.ConvTranspose2d(32, 16, 2, 2, bias=False)
        self.last = nn.Conv2d(16, 5, 3, padding=1, bias=False)

    def forward(self, bands: Tensor) -> Tensor:
        height, width = bands.shape[2:]
        bands = functional.pad(bands, (0, -width % 4, 0, -height % 4)).contiguous(memory_format=torch.channels_last)
        fine = self.fine(bands)
        middle = self.to_middle(fine)
        middle = middle + self.middle(middle)
        coarse = self.to_coarse(middle)
        coarse = coarse + self.coarse(coarse)
        middle = middle + self.from_coarse(coarse + self.coarse_out(coarse))
        middle = middle + self.middle_out(middle)
        fine = fine + self.from_middle(middle + self.middle_last(middle))
        fine = fine + self.fine_out(fine)
        correction = self.last(fine + self.fine_last(fine))
        return (bands[:, :5] + correction)[..., :height, :width]


def load_tag_network(device: torch.device) -> TagNetwork:
    network = TagNetwork()
    network.load_state_dict(load_file(WEIGHTS))
    return network.to(device).eval().requires_grad_(False)
