"""A picture of how a training is going: its validation loss, its denoising, and samples from pure noise."""

from __future__ import annotations

from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..io.atomic import atomic_file
from .network import DATA_MEAN, DiffusionUNet

SHOWN_SIGMA = 0.15
SAMPLING_SIGMAS = (*np.geomspace(20, 0.01, 20).tolist(), 0.0)


@torch.no_grad()
def draw_samples(network: DiffusionUNet, noise: Tensor) -> Tensor:
    """DDIM, from (count, 1, i, j, k) of unit noise."""
    x = DATA_MEAN + SAMPLING_SIGMAS[0] * noise
    for sigma, lower in pairwise(SAMPLING_SIGMAS):
        x = torch.lerp(network(x, x.new_full((len(x),), sigma)), x, lower / sigma)
    return x


@torch.no_grad()
def save_progress_picture(network: DiffusionUNet, clean: Tensor, losses: dict[int, float], path: Path) -> None:
    """`clean` is a batch of validation patches. The noise is the same each time, so that pictures compare."""
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0)).to(clean.device)
    noisy = clean + SHOWN_SIGMA * noise
    rows = {
        "Validation": clean,
        "With noise": noisy,
        "Denoised": network(noisy, clean.new_full((len(clean),), SHOWN_SIGMA)),
        "Samples": draw_samples(network, noise),
    }
    figure = Figure(figsize=(5 + 1.5 * len(clean), 6), layout="constrained")
    chart, gallery = figure.subfigures(1, 2, squeeze=False, width_ratios=(5, 1.5 * len(clean)))[0]
    curve = chart.subplots()
    curve.plot(list(losses), list(losses.values()), marker=".")
    curve.set(xlabel="Step", ylabel="Validation loss")
    for row, (name, patches) in zip(gallery.subplots(len(rows), len(clean), squeeze=False), rows.items(), strict=True):
        row[0].set_ylabel(name)
        for axes, patch in zip(row, patches[:, 0].cpu().numpy(), strict=True):
            axes.imshow(patch[len(patch) // 2], cmap="gray", vmin=0, vmax=1)
            axes.set(xticks=[], yticks=[])
    with atomic_file(path) as stream:
        figure.savefig(stream, format="png", dpi=90)
