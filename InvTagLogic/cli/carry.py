"""`invtag carry`: carry labels or markups from the first frame through the others."""

from __future__ import annotations

import argparse
from pathlib import Path

from .result_options import warn, warn_of_verdicts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="a result folder")
    parser.add_argument("file", type=Path, help="a label map, a .seg.nrrd or a .mrk.json, drawn on the first frame")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for one file per frame")
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def run(args: argparse.Namespace) -> int:
    from ..analysis.carry import carry_file
    from ..io.result_folder import load_result

    result = load_result(args.result)
    files = carry_file(result, args.file, args.out, args.overwrite, warn)
    warn_of_verdicts(result.info)
    print(f"Wrote {files[0]} to {files[-1].name}")
    return 0
