"""Train and apply the learned baselines. They work on 2 mm voxels, and never see true motion."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save
from torch import Tensor
from torch.nn import functional

from ...core.errors import InputError
from ...io.atomic import atomic_file
from ..truth import Case
from .filters import tagged_frames
from .networks import NETWORKS, SIDE_MULTIPLE
from .warping import doubled

PATCH_VOXELS = 32
PATCH_FRAMES = 3
LEARNING_RATE = 2e-3


def network_input(case: Case) -> Tensor:
    """(frames, series, z, y, x) at 2 mm, from 0 to about 1, with the far sides padded to suit the networks."""
    if list(case.tag_directions) != ["i", "j", "k"]:
        raise InputError(f"{case.folder} is not three series of line tags, which the learned baselines need.")
    frames = []
    for frame in range(case.frames):
        series = torch.from_numpy(np.stack(tagged_frames(case, frame)))[None]
        padding = [side for n in series.shape[:1:-1] for side in (0, -n % (2 * SIDE_MULTIPLE))]
        frames.append(functional.avg_pool3d(functional.pad(series, padding, mode="replicate"), 2))
    return torch.cat(frames) / float(np.percentile(frames[0].numpy(), 99.9))


def _random_patch(sequences: Sequence[Tensor], rng: np.random.Generator) -> Tensor:
    sequence = sequences[int(rng.integers(len(sequences)))]
    lengths = (PATCH_FRAMES, sequence.shape[1], *[PATCH_VOXELS] * 3)
    starts = [rng.integers(max(n - length, 0) + 1) for n, length in zip(sequence.shape, lengths, strict=True)]
    patch = sequence[tuple(slice(start, start + length) for start, length in zip(starts, lengths, strict=True))]
    return patch.flip([axis for axis in (2, 3, 4) if rng.random() < 0.5])


def train(method: str, sequences: Sequence[Tensor], steps: int, weights: Path) -> None:
    rng = np.random.default_rng(0)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = NETWORKS[method]()
        optimiser = torch.optim.Adam(network.parameters(), LEARNING_RATE)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        for _ in range(steps):
            optimiser.zero_grad()
            network.loss(_random_patch(sequences, rng)).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimiser.step()
            schedule.step()
    with atomic_file(weights) as stream:
        stream.write(save(network.state_dict()))


def learned_steps(method: str, case: Case, weights: Path) -> Iterator[np.ndarray]:
    """For each frame after the first, the displacement to the frame before."""
    network = NETWORKS[method]().requires_grad_(False)
    try:
        network.load_state_dict(load_file(weights))
    except (OSError, RuntimeError, SafetensorError) as error:
        raise InputError(f"{weights} does not hold weights of {method}. `invtag benchmark` trains them.") from error
    frames = network_input(case)
    width, height, depth = case.grid.GetSize()
    for frame in range(1, case.frames):
        field = doubled(network(frames[frame - 1 : frame + 1]))
        yield field[0, :, :depth, :height, :width].movedim(0, -1).numpy()
