"""The paper's prior, MedForj (Remedios et al. 2025), as a denoiser.

Its network sees x_t = a * clean + b * noise, indexed [x, y, z] in LPS, where clean spans -1 to 1.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..core.errors import InputError
from ..devices import fast_precision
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
        padded = _mirrored_to_multiple(x)[None, None].to(self.precision)
        output = self.network(padded, torch.full((1,), timestep, device=noisy.device))
        i, j, k = noisy.shape
        clean = _CLEAN_FROM_OUTPUT[self.prediction](x, output[0, 0, :i, :j, :k].to(x.dtype), a, b)
        return ((clean if self.prediction == "rflow" else clean.clamp(-1, 1)) + 1) / 2

    def _schedule(self, noise_to_signal: float) -> tuple[float, float, float]:
        """The timestep at which b / a has this value, then a and b."""
        if self.prediction == "rflow":
            b = noise_to_signal / (1 + noise_to_signal)
            return TIMESTEPS * b, 1 - b, b
        a = (1 + noise_to_signal**2) ** -0.5
        return float(np.interp(noise_to_signal, _NOISE_TO_SIGNAL, np.arange(TIMESTEPS))), a, a * noise_to_signal


def load_medforj(path: Path | None, device: torch.device) -> MedForjPrior:
    """From a local copy of the weights or, for None, from the published ones."""
    prediction = _prediction_named_by(path or Path(WEIGHTS))
    network = build_network()  # first, so that a missing package is reported before a download
    load_weights(network, path or published_weights())
    precision = fast_precision(device)  # it was trained in bfloat16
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
