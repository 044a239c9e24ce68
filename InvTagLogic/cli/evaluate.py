"""`invtag evaluate`: score a result against the truth of a simulated case."""

from __future__ import annotations

import argparse
import json
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, help="a folder from `invtag simulate`")
    parser.add_argument("result", type=Path, help="a result folder, of InvTag or of a baseline")


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from ..evaluation.metrics import evaluate

    print(json.dumps({name: np.round(value, 4).tolist() for name, value in evaluate(args.case, args.result).items()}))
    return 0
