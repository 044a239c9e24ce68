"""`invtag report`: draw the report of a saved result again."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..errors import InputError
from .result_options import result_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="a result folder")
    parser.add_argument("--scans", type=Path, nargs="+", metavar="INPUT", help="the tagged scans, to show them too")
    parser.add_argument("--out", type=Path, metavar="HTML", help="the page to write (default: the result's own)")
    parser.add_argument("--overwrite", action="store_true", help="replace the page if it exists")


def run(args: argparse.Namespace) -> int:
    from ..analysis.outputs import prepare_outputs
    from ..analysis.report.page import REPORT, render_report
    from ..analysis.strain_maps import StrainMaps
    from ..io.atomic import write_text
    from ..io.loading import load_study
    from ..io.result_folder import load_result

    result, page = load_result(args.result), args.out or result_folder(args.result) / REPORT
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page} is not the name of a page. End it in .html.")
    study = load_study(*args.scans) if args.scans else None
    if study:
        given = [sorted({file.name for file in series.files}) for series in study.series]
        fitted = [sorted(set(series["files"])) for series in result.info["series"]]
        if given != fitted or study.frame_count != len(result.cine):
            raise InputError(
                f"{args.scans[0]} does not hold the series that {args.result} was made from, in the same order. "
                "Give the files that its result.json lists, or leave out --scans."
            )
    prepare_outputs([page], args.overwrite)
    write_text(render_report(StrainMaps(result), study), page)
    print(f"Wrote {page}")
    return 0
