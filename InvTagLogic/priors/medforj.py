"""The paper's prior, MedForj (Remedios et al. 2025), as a denoiser.

Its network sees x_t = a * clean + b * noise, indexed [x, y, z] in LPS, where clean spans -1 to 1.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.errors import InputError
from ..devices import half_precision
from .medforj_download import WEIGHTS, published_weights
from .medforj_network import SIZE_MULTIPLE, build_network, is_medforj_file, load_weights

__all__ = ["is_medforj_file", "load_medforj"]

TIMESTEPS = 1000
_NOISE_TO_SIGNAL = np.sqrt(1 / np.cumprod(1 - np.linspace(1e-4, 2e-2, TIMESTEPS)) - 1)
_CLEAN_FROM_OUTPUT: dict[str, Callable[[Tensor, Tensor, float, float], Tensor]] = {
    "noise": lambda x, output, a, b: (x - b * output) / a,
    "clean": lambda x, output, a, b: output,
    "velocity": lambda x, output, a, b: a * x - b * output,
    "flow": lambda x, output, a, b: (x - b * output) / (a + b),
    "rflow": lambda x, output, a, b: x + b * output,
}
_OLDER_NAMES = {"epsilon": "noise", "sample": "clean"}


@dataclass(frozen=True)
class MedForjPrior:
    network: Callable[[Tensor, Tensor], Tensor]
    prediction: str
    precision: torch.dtype = torch.float32

    def denoise(self, noisy: Tensor, sigma: float) -> Tensor:
        """E[clean | clean + sigma * noise], for an (i, j, k) volume whose intensities span 0 to 1."""
        timestep, a, b = self._schedule(2 * sigma)
        x = a * (2 * noisy - 1)
        padded, timesteps = _mirrored_to_multiple(x)[None, None], torch.full((1,), timestep, device=noisy.device)
        if self.precision == torch.float16:
            output = _InFloat16.apply(self.network, padded, timesteps)
        else:
            output = self.network(padded.to(self.precision), timesteps)
        i, j, k = noisy.shape
        clean = _CLEAN_FROM_OUTPUT[self.prediction](x, output[0, 0, :i, :j, :k].to(x.dtype), a, b)
        if self.prediction == "clean":
            # This output lies at or just past -1 in all the air, where a plain clip would zero the gradient.
            clean = clean.detach().clamp(-1, 1) + (clean - clean.detach())
        elif self.prediction != "rflow":
            clean = clean.clamp(-1, 1)
        return (clean + 1) / 2

    def _schedule(self, noise_to_signal: float) -> tuple[float, float, float]:
        """The timestep at which b / a has this value, then a and b."""
        if self.prediction == "rflow":
            b = noise_to_signal / (1 + noise_to_signal)
            return TIMESTEPS * b, 1 - b, b
        a = (1 + noise_to_signal**2) ** -0.5
        return float(np.interp(noise_to_signal, _NOISE_TO_SIGNAL, np.arange(TIMESTEPS))), a, a * noise_to_signal


class _InFloat16(torch.autograd.Function):
    """float16 has a narrow range. So the gradient is scaled to 1, and a pass that overflows is redone in float32."""

    @staticmethod
    def forward(ctx: Any, network: Any, x: Tensor, timesteps: Tensor) -> Tensor:
        ctx.network, ctx.timesteps, ctx.x = network, timesteps, x.detach().requires_grad_(ctx.needs_input_grad[1])
        _InFloat16._run(ctx, torch.float16)
        if not ctx.output.isfinite().all():
            _InFloat16._run(ctx, torch.float32)
        return ctx.output.detach()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[None, Tensor, None]:
        scale = outer.abs().max().clamp(min=1e-30)
        (gradient,) = torch.autograd.grad(ctx.output, ctx.x, outer / scale)
        if not gradient.isfinite().all():
            _InFloat16._run(ctx, torch.float32)
            (gradient,) = torch.autograd.grad(ctx.output, ctx.x, outer / scale)
        return None, gradient * scale, None

    @staticmethod
    def _run(ctx: Any, precision: torch.dtype) -> None:
        ctx.output = None  # frees the pass before
        with torch.enable_grad():
            ctx.output = ctx.network.to(precision)(ctx.x.to(precision), ctx.timesteps).float()


def load_medforj(path: Path | None, device: torch.device) -> MedForjPrior:
    """From a local copy of the weights or, for None, from the published ones."""
    prediction = _prediction_named_by(path or Path(WEIGHTS))
    network = build_network()  # first, so that a missing package is reported before a download
    load_weights(network, path or published_weights())
    precision = half_precision(device)
    return MedForjPrior(network.to(device, precision), prediction, precision)


def _prediction_named_by(path: Path) -> str:
    """Nothing inside a file tells the kinds apart, and a wrong guess would give a wrong anatomy in silence."""
    words = {_OLDER_NAMES.get(word, word) for word in re.findall("[a-z]+", path.stem.lower())}
    if "ldm" in words:
        raise InputError(f"{path} is MedForj's latent model, which InvTag cannot use. Give {WEIGHTS} instead.")
    if len(named := words & _CLEAN_FROM_OUTPUT.keys()) != 1:
        raise InputError(
            f"The name of {path} does not say what its network predicts. "
            f"Put exactly one of {', '.join(_CLEAN_FROM_OUTPUT)} in it, as in {WEIGHTS}."
        )
    return named.pop()


def _mirrored_to_multiple(volume: Tensor) -> Tensor:
    """A mirror image has the noise that the network expects, which a constant border would lack."""
    for axis, length in enumerate(volume.shape):
        if extra := -length % SIZE_MULTIPLE:
            indices = np.pad(np.arange(length), (0, extra), mode="symmetric")
            volume = volume.index_select(axis, torch.as_tensor(indices, device=volume.device))
    return volume
