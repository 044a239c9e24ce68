"""`invtag export`: write a result as time series for ParaView."""

from __future__ import annotations

import argparse
from pathlib import Path

from .result_options import warn_of_verdicts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="a result folder")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write")
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def run(args: argparse.Namespace) -> int:
    from ..analysis.paraview import export_paraview
    from ..io.result_folder import load_result

    result = load_result(args.result)
    series = export_paraview(result, args.out, args.overwrite)
    warn_of_verdicts(result.info)
    print(f"Open {series} or {series.with_name('cine.pvd')} in ParaView.")
    return 0
