"""Train the diffusion network by denoising score matching."""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..devices import fast_precision
from ..io.atomic import atomic_file
from .network import DATA_STD, DiffusionUNet
from .patches import PatchSource

CHECKPOINT_EVERY = 200


@dataclass(frozen=True)
class TrainingSettings:
    steps: int
    widths: tuple[int, ...]
    patch: int
    seed: int
    batch: int = 4
    learning_rate: float = 2e-3


def denoising_loss(network: DiffusionUNet, clean: Tensor, rng: np.random.Generator, precision: torch.dtype) -> Tensor:
    """The squared error at random noise levels, weighted to be about 1 at each level before training."""
    # Reconstruction works at low noise; the wide draws let the model also sample from pure noise.
    wide = rng.random(len(clean)) < 0.15
    log_sigma = np.where(wide, rng.normal(0.0, 1.5, len(clean)), rng.normal(np.log(0.08), 0.9, len(clean)))
    sigma = torch.tensor(np.exp(log_sigma), dtype=torch.float32, device=clean.device)
    noise = torch.from_numpy(rng.standard_normal(clean.shape, dtype=np.float32)).to(clean.device)
    denoised = network(clean + sigma[:, None, None, None, None] * noise, sigma, precision)
    return ((denoised - clean).square().mean((1, 2, 3, 4)) * (sigma**-2 + DATA_STD**-2)).mean()


def _optimisers(network: DiffusionUNet) -> list[torch.optim.Optimizer]:
    if not hasattr(torch.optim, "Muon"):
        return [torch.optim.AdamW(network.parameters(), weight_decay=0)]
    named = dict(network.named_parameters())
    hidden = {name for name in named if name.endswith("kernel") and not name.startswith(("enter", "leave"))}
    return [
        torch.optim.Muon([named[name] for name in sorted(hidden)], weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW([p for name, p in named.items() if name not in hidden], betas=(0.9, 0.99), weight_decay=0),
    ]


class Training:
    """Each step draws from a generator of its own, so a resumed training ends as an unbroken one does."""

    def __init__(
        self, source: PatchSource, validation: PatchSource, settings: TrainingSettings, device: torch.device
    ) -> None:
        self._source, self._validation, self._settings, self._device = source, validation, settings, device
        self._identity = repr((settings, source.identity, validation.identity))
        self._precision = fast_precision(device)
        torch.manual_seed(settings.seed)
        self.network = self._first_network().to(device)
        self._optimisers = self._new_optimisers()
        self.step = 0
        self.losses: dict[int, float] = {}
        """The validation loss at each checkpoint, by step."""

    def _first_network(self) -> DiffusionUNet:
        return DiffusionUNet(self._settings.widths)

    def _new_optimisers(self) -> list[torch.optim.Optimizer]:
        return _optimisers(self.network)

    def resume(self, checkpoint: Path) -> bool:
        """False, with nothing changed, if the checkpoint is damaged or of another training."""
        try:
            state = torch.load(checkpoint, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, EOFError, RuntimeError, LookupError):
            return False
        if state.get("identity") != self._identity or len(state["optimisers"]) != len(self._optimisers):
            return False
        self.network.load_state_dict(state["network"])
        for optimiser, saved in zip(self._optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(saved)
        self.step, self.losses = state["step"], state["losses"]
        return True

    def run(self, checkpoint: Path) -> Iterator[float]:
        """Train to the last step, and give the validation loss each time that the checkpoint is written."""
        while self.step < self._settings.steps:
            self._take_step()
            if self.step % CHECKPOINT_EVERY == 0 or self.step == self._settings.steps:
                self.losses[self.step] = self._validation_loss()
                if not math.isfinite(self.losses[self.step]):
                    raise FloatingPointError(f"the training diverged before step {self.step}")
                self._save(checkpoint)
                yield self.losses[self.step]

    def _loss(self, source: PatchSource, rng: np.random.Generator) -> Tensor:
        clean = source.batch(self._settings.batch, self._settings.patch, rng).to(self._device)
        return denoising_loss(self.network, clean, rng, self._precision)

    def _take_step(self) -> None:
        self.step += 1
        self.network.zero_grad()
        self._loss(self._source, np.random.default_rng([self._settings.seed, self.step])).backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        rate = self._settings.learning_rate * min(self.step / 50, 1.01 - self.step / self._settings.steps)
        for optimiser in self._optimisers:
            for group in optimiser.param_groups:
                group["lr"] = rate
            optimiser.step()

    @torch.no_grad()
    def _validation_loss(self) -> float:
        rng = np.random.default_rng(0)
        return float(torch.stack([self._loss(self._validation, rng) for _ in range(8)]).mean())

    def _save(self, checkpoint: Path) -> None:
        state = {
            "identity": self._identity,
            "step": self.step,
            "losses": self.losses,
            "network": self.network.state_dict(),
            "optimisers": [optimiser.state_dict() for optimiser in self._optimisers],
        }
        with atomic_file(checkpoint) as stream:
            torch.save(state, stream)
