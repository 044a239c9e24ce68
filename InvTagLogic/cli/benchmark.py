"""`invtag benchmark`: remake the paper's tables for the presets and the baselines."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from ..core.errors import InputError
from ..evaluation.baselines import LEARNED_METHODS, METHODS, SYN_METHODS
from ..evaluation.benchmark.plan import IMAGING, TABLES, Options, preset_with
from ..solver.presets import PRESETS
from .whole_numbers import count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("heads", type=Path, nargs="*", metavar="HEAD", help="T1-weighted heads, or folders of them (default: Colin27)")
    add("--out", type=Path, required=True, metavar="DIR", help="the same command resumes in this folder")
    add("--tables", nargs="+", choices=TABLES, metavar="TABLE", help=f"of {', '.join(TABLES)} (default: all)")
    methods = (*METHODS, *PRESETS)
    add("--methods", nargs="+", choices=methods, metavar="NAME", help=f"of {', '.join(methods)} (default: all)")
    add("--imaging", nargs="+", choices=IMAGING, default=Options.imaging, help="the blur and noise settings to use")
    add("--size", type=int, nargs=3, default=Options.size, metavar="N", help="x y z of each case, mm (96 96 96)")
    add("--frames", type=int, default=Options.frames, metavar="N", help="of each case (%(default)s)")
    add("--head-count", type=count, metavar="N", help="use only the first N heads")
    add(
        "--sweep-heads",
        type=count,
        default=Options.sweep_heads,
        metavar="N",
        help="for smoothness, ablation and rho (1)",
    )
    add(
        "--set", action="append", default=[], metavar="PRESET.NAME=VALUE", help="change a setting, such as a step count"
    )
    add("--prior", metavar="NAME_OR_FILE", help="for the presets, as `invtag reconstruct` takes it")
    add("--training-heads", type=Path, metavar="FOLDER", help="other heads, to tune SyN and train the learned methods")
    add("--training-steps", type=count, default=Options.training_steps, metavar="N", help="(%(default)s)")
    add("--ants-python", metavar="PYTHON", help="a Python that has antspyx, if this one does not")
    add("--device", default="auto", help="auto (the default), cpu, cuda[:N] or mps; the baselines use the CPU")


def run(args: argparse.Namespace) -> int:
    from ..evaluation.benchmark.report import run_benchmark
    from ..evaluation.simulator.head import SHIPPED_HEAD
    from ..evaluation.simulator.settings import CaseSettings

    CaseSettings(size=tuple(args.size), frames=args.frames)  # refuses a bad size before anything is written
    heads = _volumes(args.heads or [SHIPPED_HEAD])[: args.head_count]
    training_heads = _volumes([args.training_heads]) if args.training_heads else ()
    if shared := set(heads) & set(training_heads):
        raise InputError(f"{min(shared)} is both a test head and a training head. Keep the two sets apart.")
    if args.tables and "smoothness" in args.tables and not training_heads:
        raise InputError("The smoothness table tunes on heads of its own. Give them with --training-heads.")
    tables = tuple(table for table in TABLES if table in (args.tables or TABLES))
    options = Options(
        heads=heads,
        methods=_methods(args, tables),
        tables=tuple(table for table in tables if training_heads or table != "smoothness"),
        size=tuple(args.size),
        frames=args.frames,
        imaging=tuple(name for name in IMAGING if name in args.imaging),
        sweep_heads=args.sweep_heads,
        settings=_settings(args.set),
        prior=Path(args.prior).absolute() if args.prior and Path(args.prior).is_file() else args.prior,
        training_heads=training_heads,
        training_steps=args.training_steps,
        device=args.device,
        ants_python=args.ants_python,
    )
    texts, failures = run_benchmark(options, args.out, _say)
    print("\n".join(texts))
    for failure in failures:
        _say(failure)
    _say(f"The tables, figures and runs.csv are in {args.out}")
    return 1 if failures else 0


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _volumes(paths: list[Path]) -> tuple[Path, ...]:
    from ..io.volumes import volume_suffix

    volumes = []
    for path in paths:
        files = [path] if path.is_file() else sorted(path.glob("[!.]*"))
        found = [file.resolve() for file in files if volume_suffix(file)]
        if not found:
            raise InputError(f"{path} is not a NIfTI, NRRD or MetaImage volume, nor a folder of them. Check the path.")
        volumes += found
    return tuple(dict.fromkeys(volumes))


def _methods(args: argparse.Namespace, tables: tuple[str, ...]) -> tuple[str, ...]:
    """A method that cannot run is refused if it was asked for by name, and otherwise left out with a note."""
    from ..evaluation.baselines.syn import python_with_ants

    obstacles: dict[str, str] = {}
    if "motion" in tables and not args.training_heads:
        obstacles |= dict.fromkeys(LEARNED_METHODS, "It is trained on heads of its own: add --training-heads.")
    if {"smoothness", "motion", "speed"} & set(tables):
        try:
            python_with_ants(args.ants_python)
        except InputError as error:
            if args.ants_python:
                raise
            obstacles |= dict.fromkeys(SYN_METHODS, str(error))
    wanted = args.methods or (*METHODS, *PRESETS)
    for method in (method for method in wanted if method in obstacles):
        if args.methods:
            raise InputError(f"{method} cannot run. {obstacles[method]}")
        _say(f"{method} is left out. {obstacles[method]}")
    return tuple(method for method in wanted if method not in obstacles)


def _settings(changes: list[str]) -> dict[str, tuple[str, ...]]:
    settings: dict[str, tuple[str, ...]] = {}
    for change in changes:
        preset, _, setting = change.partition(".")
        if preset not in PRESETS or "=" not in setting:
            raise InputError(f"--set {change} is not PRESET.NAME=VALUE, with a preset of {', '.join(PRESETS)}.")
        settings[preset] = (*settings.get(preset, ()), setting)
        preset_with(preset, settings[preset])  # refuses a bad setting before the first run
    return settings
