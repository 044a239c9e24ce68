"""`invtag train-prior`: train a diffusion prior on a folder of volumes."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..errors import InputError

VOLUME_SUFFIXES = (".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="a folder of sharp, untagged 3D volumes")
    parser.add_argument("--out", type=Path, default=Path("prior.safetensors"), help="the file to write")
    parser.add_argument("--steps", type=int, default=6000, help="number of training steps")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda[:N] or mps")


def run(args: argparse.Namespace) -> int:
    import SimpleITK as sitk

    from ..devices import choose_device, fast_precision
    from ..priors.patches import PatchSource
    from ..priors.training import TrainingSettings, train
    from ..priors.weights_file import save_network

    files = sorted(f for f in args.folder.glob("[!.]*") if f.name.lower().endswith(VOLUME_SUFFIXES))
    if len(files) < 2:
        raise InputError(f"{args.folder} holds fewer than two volumes. One is kept back for validation: add more.")
    volumes = [sitk.GetArrayFromImage(sitk.ReadImage(str(file), sitk.sitkFloat32)) for file in files]
    device = choose_device(args.device)
    checkpoint = args.out.with_name(args.out.name + ".checkpoint")
    network = train(
        PatchSource(volumes[1:]),
        PatchSource(volumes[:1]),
        TrainingSettings(steps=args.steps, seed=args.seed),
        checkpoint,
        device,
        fast_precision(device),
        lambda step, loss, _: print(f"step {step} of {args.steps}: validation loss {loss:.4f}", flush=True),
    )
    save_network(network, args.out)
    checkpoint.unlink()
    return 0
