"""`invtag train-prior`: train a diffusion prior on a folder of volumes, or on random ellipsoids."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..core.errors import InputError
from .whole_numbers import count, seed

_SHOWN_PATCHES = 4
# Below this the coarsest level is two voxels wide, where torch's bfloat16 gradient of a kernel is garbage.
_SMALLEST_PATCH = 24


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data = parser.add_mutually_exclusive_group(required=True)
    data.add_argument("folder", type=Path, nargs="?", metavar="FOLDER", help="two or more sharp, untagged 3D volumes")
    data.add_argument("--ellipsoids", action="store_true", help="train on random ellipsoids instead, with no data")
    add = parser.add_argument
    add("--out", type=Path, default=Path("prior.safetensors"), metavar="FILE", help="default: %(default)s")
    add("--overwrite", action="store_true", help="replace FILE, and an unfinished training that had other settings")
    add("--tune", type=Path, metavar="FILE", help="go on from this prior, on simulated scans within the solver")
    add("--steps", type=count, default=6000, metavar="N", help="default: %(default)s")
    add("--widths", type=count, nargs=3, default=(48, 64, 96), metavar="N", help="channels at 2, 4 and 8 mm (48 64 96)")
    add("--patch", type=count, default=40, metavar="N", help="side of the training cubes, a multiple of 8 (40)")
    add("--seed", type=seed, default=0, metavar="N")
    add("--device", default="auto", help="auto (the default), cpu, cuda[:N] or mps")


def run(args: argparse.Namespace) -> int:
    _check(args)

    import numpy as np

    from ..devices import choose_device
    from ..priors.ellipsoids import EllipsoidSource
    from ..priors.patches import folder_sources
    from ..priors.samples import save_progress_picture
    from ..priors.training import Training, TrainingSettings
    from ..priors.tuning import Tuning
    from ..priors.weights_file import load_network, save_network
    from ..solver.anatomy.rehearsal import rehearse

    device = choose_device(args.device, ["gradients", "volumes"] if args.tune else ["gradients"])
    start = load_network(args.tune) if args.tune else None
    widths = tuple(args.widths) if start is None else start.widths
    source, validation = (EllipsoidSource(),) * 2 if args.ellipsoids else folder_sources(args.folder)
    settings = TrainingSettings(steps=args.steps, widths=widths, patch=args.patch, seed=args.seed)
    checkpoint, picture = (args.out.with_name(args.out.name + suffix) for suffix in (".checkpoint", ".png"))
    if start is None:
        training = Training(source, validation, settings, device)
    else:
        training = Tuning(start, rehearse, (source, validation), settings, device)
    if checkpoint.exists():
        if training.resume(checkpoint):
            print(f"Resuming after step {training.step}", flush=True)
        elif not args.overwrite:
            raise InputError(
                f"{checkpoint} is damaged, or of a training with other data or settings. "
                "Repeat that training's command, choose another --out, or start afresh with --overwrite."
            )
    shown = validation.batch(_SHOWN_PATCHES, args.patch, np.random.default_rng(0)).to(device)
    for loss in training.run(checkpoint):
        print(f"step {training.step} of {args.steps}: validation loss {loss:.4f}", flush=True)
        save_progress_picture(training.network, shown, training.losses, picture)
    save_network(training.network, args.out)
    checkpoint.unlink()
    print(f"Use it with --prior {args.out}. Its loss and samples are pictured in {picture}")
    return 0


def _check(args: argparse.Namespace) -> None:
    from tempfile import TemporaryFile

    if args.patch % 8 or args.patch < _SMALLEST_PATCH:
        raise InputError(f"--patch is {args.patch}: give a multiple of 8, from {_SMALLEST_PATCH} up.")
    if args.out.is_dir() or args.out.suffix != ".safetensors":
        raise InputError(f"{args.out} cannot hold a prior. Give --out a file name that ends in .safetensors.")
    if args.out.exists() and not args.overwrite:
        raise InputError(f"{args.out} already exists. Choose another --out, or replace it with --overwrite.")
    try:
        args.out.parent.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=args.out.parent).close()
    except OSError as error:
        raise InputError(f"{args.out} cannot be written ({error.strerror}). Choose another --out.") from error
