"""Train the diffusion network by denoising score matching."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .network import DATA_STD, DiffusionUNet
from .patches import PatchSource

CHECKPOINT_EVERY = 200


@dataclass(frozen=True)
class TrainingSettings:
    steps: int = 6000
    batch: int = 4
    patch: int = 40
    learning_rate: float = 2e-3
    seed: int = 0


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


def train(
    training: PatchSource,
    validation: PatchSource,
    settings: TrainingSettings,
    checkpoint: Path,
    device: torch.device,
    precision: torch.dtype,
    report: Callable[[int, float, DiffusionUNet], None],
) -> DiffusionUNet:
    """Train, from `checkpoint` if it exists. `report` hears the step and validation loss at each checkpoint."""
    torch.manual_seed(settings.seed)
    network = DiffusionUNet().to(device)
    optimisers, done = _optimisers(network), 0
    if checkpoint.exists():
        state = torch.load(checkpoint, map_location=device, weights_only=True)
        network.load_state_dict(state["network"])
        for optimiser, saved in zip(optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(saved)
        done = state["step"]
    for step in range(done + 1, settings.steps + 1):
        rng = np.random.default_rng([settings.seed, step])
        clean = training.batch(settings.batch, settings.patch, rng).to(device)
        network.zero_grad()
        denoising_loss(network, clean, rng, precision).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        rate = settings.learning_rate * min(step / 50, 1.01 - step / settings.steps)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
        if step % CHECKPOINT_EVERY == 0 or step == settings.steps:
            state = {"step": step, "network": network.state_dict(), "optimisers": [o.state_dict() for o in optimisers]}
            torch.save(state, partial := checkpoint.with_name(checkpoint.name + ".partial"))
            os.replace(partial, checkpoint)
            report(step, _validation_loss(network, validation, settings, device, precision), network)
    return network


@torch.no_grad()
def _validation_loss(
    network: DiffusionUNet,
    source: PatchSource,
    settings: TrainingSettings,
    device: torch.device,
    precision: torch.dtype,
) -> float:
    rng = np.random.default_rng(0)
    batches = (source.batch(settings.batch, settings.patch, rng).to(device) for _ in range(8))
    return float(torch.stack([denoising_loss(network, clean, rng, precision) for clean in batches]).mean())
