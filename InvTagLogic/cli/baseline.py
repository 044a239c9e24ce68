"""`invtag baseline`: run one of the methods that InvTag is compared with."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from ..core.errors import InputError
from ..evaluation.baselines import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("method", choices=METHODS, help="sharp-syn is DRIMET as the paper runs it")
    parser.add_argument("case", type=Path, help="a folder from `invtag simulate`")
    parser.add_argument("out", type=Path, help="a new folder, for `invtag evaluate` to score")
    parser.add_argument("--smoothness", type=float, metavar="N", help="SyN's total field variance, in voxels squared")
    parser.add_argument("--ants-python", metavar="PYTHON", help="a Python that has antspyx, if this one does not")
    parser.add_argument("--weights", type=Path, metavar="FILE", help="for lkunet and deeptag, from `invtag benchmark`")


def run(args: argparse.Namespace) -> int:
    from ..evaluation.baselines.run import run_baseline
    from ..evaluation.truth import Case

    if args.smoothness is not None and not 0 <= args.smoothness < math.inf:
        raise InputError(f"--smoothness is {args.smoothness}: give a finite number of 0 or more.")
    case = Case(args.case)
    run_baseline(
        args.method, case, args.out, smoothness=args.smoothness, ants_python=args.ants_python, weights=args.weights
    )
    return 0
