"""Arguments that several commands share."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from ..solver.presets import PRESETS
from .whole_numbers import count, seed

if TYPE_CHECKING:
    import numpy as np

    from ..core.exam import Exam, Plane
    from ..core.study import Study


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="*", type=Path, metavar="INPUT", help="folders or files: an exam, or tagged scans"
    )
    parser.add_argument(
        "--series",
        nargs="+",
        action="append",
        type=Path,
        metavar="FILE",
        help="instead of INPUT, once per series: its frames in order, a 4D file, or a folder",
    )
    add = parser.add_argument
    add("--files-from", type=Path, metavar="LIST", help="further INPUTs: a UTF-8 file with one on each line")
    add_overruling(parser)
    add("--examination", type=count, metavar="N", help="which one, if INPUT holds several")
    add("--plane", nargs="+", action="extend", default=[], metavar="NAME", help="only these planes of an exam")
    add("--region", nargs="+", type=float, metavar="MM", help="only this box: 2 opposite corners, or all 8, in LPS")


def add_overruling(parser: argparse.ArgumentParser) -> None:
    for flag, effect in (("--use", "use these series whatever they show"), ("--leave-out", "do not use these series")):
        parser.add_argument(
            flag, nargs="+", action="extend", default=[], metavar="SERIES", help=f"{effect}; numbers or names"
        )


def exam_from(args: argparse.Namespace) -> Exam | None:
    """None if the user states the series of one study."""
    from ..io.loading import load_exam

    if not args.series:
        return load_exam(*_inputs(args), use=args.use, leave_out=args.leave_out, examination=args.examination)
    if args.use or args.leave_out or args.examination or args.plane:
        raise InputError("--series states one study. --plane, --use, --leave-out and --examination go with a folder.")
    return None


def study_from(args: argparse.Namespace, exam: Exam | None = None) -> Study:
    """The stated study, or the only one of an exam."""
    from ..core.region import cropped
    from ..io.loading import load_study

    study = exam.studies[chosen_planes(args, exam)[0].name] if exam else load_study(*_inputs(args), series=args.series)
    region = region_from(args)
    return study if region is None else cropped(study, region)


def chosen_planes(args: argparse.Namespace, exam: Exam) -> list[Plane]:
    names = {plane.name.casefold(): plane.name for plane in exam.planes}
    wanted = set()
    for word in args.plane:
        by_series = [name for one in exam.series if word in (one.description, str(one.number)) for name in one.planes]
        if not (found := [names[word.casefold()]] if word.casefold() in names else by_series):
            raise InputError(f"There is no plane '{word}'. Choose from: {', '.join(names.values())}.")
        wanted.update(found)
    return [plane for plane in exam.planes if plane.name in wanted or not wanted]


def region_from(args: argparse.Namespace) -> np.ndarray | None:
    import numpy as np

    from ..core.region import box_corners

    if args.region is not None and len(args.region) not in (6, 24):
        raise InputError(f"--region has {len(args.region)} numbers. Give X Y Z of two opposite corners, or of all 8.")
    if args.region is None:
        return None
    return box_corners(args.region) if len(args.region) == 6 else np.reshape(args.region, (8, 3))


def _inputs(args: argparse.Namespace) -> list[Path]:
    if args.files_from is None:
        return args.inputs
    try:
        lines = args.files_from.read_text(encoding="utf-8-sig", errors="surrogateescape").split("\n")
    except OSError as error:
        raise InputError(f"{args.files_from} cannot be read ({error.strerror}). Check the path.") from error
    return [*args.inputs, *(Path(line) for line in lines if line.strip())]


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
