"""Arguments that several commands share."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..solver.presets import PRESETS
from .whole_numbers import seed

if TYPE_CHECKING:
    from ..core.study import Study


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="*", type=Path, metavar="INPUT", help="a folder or files of tagged scans")
    parser.add_argument(
        "--series",
        nargs="+",
        action="append",
        type=Path,
        metavar="FILE",
        help="instead of INPUT, once per series: its frames in order, a 4D file, or a folder",
    )


def study_from(args: argparse.Namespace) -> Study:
    from ..io.loading import load_study

    return load_study(*args.inputs, series=args.series)


def add_preset(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--preset", choices=list(PRESETS), default="standard", help="default: standard")


def add_settings(parser: argparse.ArgumentParser) -> None:
    add_preset(parser)
    parser.add_argument("--device", default="auto", help="auto (the default), cpu, cuda[:N] or mps")
    parser.add_argument("--seed", type=seed, default=0, metavar="N", help="the same seed gives the same result")
    parser.add_argument("--tag-spacing", type=_length_mm, metavar="MM", help="a hint; the spacing is estimated")
    parser.add_argument("--prior", metavar="NAME_OR_FILE", help="head (the default), tv, or a file from train-prior")
    parser.add_argument("--uncertainty", action="store_true", help="also estimate the error of anatomy and motion")
    parser.add_argument(
        "--set",
        type=_override,
        action="append",
        default=[],
        dest="overrides",
        metavar="NAME=VALUE",
        help="change one setting of the preset; may be repeated",
    )


def settings_from(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `reconstruct` that decide the result. The device is not one: a run may resume on another."""
    return {
        "preset": args.preset,
        "seed": args.seed,
        "tag_spacing_mm": args.tag_spacing,
        "prior": args.prior,
        "overrides": dict(args.overrides) or None,
        "uncertainty": args.uncertainty,
    }


def _override(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME=VALUE")
    return name, value


def _length_mm(text: str) -> float:
    try:
        length = float(text)
    except ValueError:
        length = math.nan
    if not 0 < length < math.inf:
        raise argparse.ArgumentTypeError(f"'{text}' is not a positive length in mm, such as 8 or 7.5")
    return length
