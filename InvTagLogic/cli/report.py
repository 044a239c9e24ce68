"""`invtag report`: draw the report of a saved result again."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..core.errors import InputError
from .options import add_inputs, study_from
from .result_options import result_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="a result folder")
    add_inputs(parser)
    parser.add_argument("--out", type=Path, metavar="HTML", help="the page to write (default: the result's own)")
    parser.add_argument("--overwrite", action="store_true", help="replace the page if it exists")


def run(args: argparse.Namespace) -> int:
    from ..analysis.outputs import prepare_outputs
    from ..analysis.report.page import REPORT, render_report
    from ..analysis.strain_maps import StrainMaps
    from ..io.atomic import write_text
    from ..io.result_folder import load_result

    result, page = load_result(args.result), args.out or result_folder(args.result) / REPORT
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page} is not the name of a page. End it in .html.")
    if "strain" not in result.info:
        raise InputError(f"{args.result} holds no strain to report. Give the --out folder of `invtag reconstruct`.")
    study = study_from(args) if args.inputs or args.series else None
    if study:
        given = [list(series.file_names) for series in study.series]
        if given != [series["files"] for series in result.info["series"]] or study.frame_count != len(result.cine):
            raise InputError(
                f"These are not the scans that {args.result} was made from, in the same order. "
                "Give the files that its result.json lists, or none."
            )
    prepare_outputs([page], args.overwrite)
    write_text(render_report(StrainMaps(result), study), page)
    print(f"Wrote {page}")
    return 0
