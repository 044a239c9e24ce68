"""Train the network that splits tagged slices: python -m tools.train_tag_network HEADS --out FILE

HEADS is a folder of untagged volumes, whose slices give some patches a natural texture.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from InvTagLogic.solver.tags.network import TagNetwork, filtered
from tools.tagged_patches import patch

BATCH = 12
MARGIN = 4
"""Pixels cut from each side, where the filters wrap around."""
NEW_PER_STEP, POOL = 3, 2000


def textures_in(folder: Path) -> list[np.ndarray]:
    textures = []
    for path in sorted(folder.glob("*.nii*")):
        voxels = sitk.GetArrayFromImage(sitk.ReadImage(str(path), sitk.sitkFloat32)).clip(0)
        voxels /= np.percentile(voxels, 99)
        for axis, size in enumerate(voxels.shape):
            textures += [voxels.take(round(share * size), axis) for share in np.linspace(0.3, 0.7, 8)]
    return textures


def turned(rng: np.random.Generator, tagged: np.ndarray, waves: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
    """One of the square's symmetries."""
    if rng.random() < 0.5:
        tagged, waves, wanted = tagged.T, waves[:, ::-1], wanted.swapaxes(1, 2)
    for axis in np.flatnonzero(rng.random(2) < 0.5):
        tagged, wanted = np.flip(tagged, axis), np.flip(wanted, axis + 1)
        waves = waves * np.where(np.arange(2) == axis, -1, 1)
    return [tagged, waves, wanted]


def relative_errors(found: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Of the untagged image and of the harmonics. Each patch counts by its RMS error, so faint tags count too."""

    def rms(values: Tensor) -> Tensor:
        return (values.square().mean((1, 2, 3)) + 1e-8).sqrt()

    error, level = (found - wanted)[..., 2:-2, 2:-2], rms(wanted[:, :1]) + 0.1
    return (rms(error[:, :1]) / level).mean(), (rms(error[:, 1:]) / (rms(wanted[:, 1:]) + 0.04 * level)).mean()


def orthogonalised(step: Tensor) -> Tensor:
    """By the Newton-Schulz iteration of the Muon optimiser (Jordan et al. 2024)."""
    matrix = step.flatten(1) / (step.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix.reshape(step.shape)


def train(
    textures: list[np.ndarray], out: Path, steps: int, rate: float, start: Path | None, seed: int, is_half: bool
) -> None:
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    network = TagNetwork()
    torch.nn.init.zeros_(network.last.weight)
    if start:
        network.load_state_dict(load_file(start), strict=False)  # layers may have been added
    inner = [weight for weight in network.parameters() if weight is not network.last.weight]
    momenta, adam = [torch.zeros_like(weight) for weight in inner], torch.optim.Adam([network.last.weight])
    pool, history, began = [patch(rng, textures) for _ in range(200)], [], time.perf_counter()
    for step in range(1, steps + 1):
        pool = pool[-POOL:] + [patch(rng, textures) for _ in range(NEW_PER_STEP)]
        chosen = [turned(rng, *pool[index]) for index in rng.integers(len(pool), size=BATCH)]
        tagged, waves, wanted = (
            torch.tensor(np.stack(part), dtype=torch.float32) for part in zip(*chosen, strict=True)
        )
        cut = (..., slice(MARGIN, -MARGIN), slice(MARGIN, -MARGIN))
        bands = filtered(tagged, waves)[cut]
        with torch.autocast("cpu", enabled=is_half):
            found = network(bands)
        untagged_error, harmonic_error = relative_errors(found, wanted[cut])
        network.zero_grad()
        (2 * untagged_error + harmonic_error).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 2.0)
        now = rate * min(step / 50, 1, (steps + 1 - step) / (0.7 * steps))
        adam.param_groups[0]["lr"] = now / 12
        adam.step()
        with torch.no_grad():
            for weight, momentum in zip(inner, momenta, strict=True):
                assert weight.grad is not None
                momentum.lerp_(weight.grad, 0.07)
                weight.mul_(1 - 0.03 * now).sub_(orthogonalised(weight.grad.lerp(momentum, 0.93)), alpha=now)
        history.append((untagged_error.item(), harmonic_error.item()))
        if step % 250 == 0 or step in (20, steps):
            print(step, np.mean(history[-250:], 0).round(4), f"{time.perf_counter() - began:.0f} s", flush=True)
            save_file({name: weight.half().contiguous() for name, weight in network.state_dict().items()}, out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("heads", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=12_000)
    parser.add_argument("--rate", type=float, default=0.012)
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--bfloat16", action="store_true", help="twice as fast on a processor that has it")
    args = parser.parse_args()
    train(textures_in(args.heads), args.out, args.steps, args.rate, args.start, args.seed, args.bfloat16)


if __name__ == "__main__":
    main()
