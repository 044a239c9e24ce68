"""`invtag report`: draw the report of a saved result or exam again."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..core.errors import InputError
from .options import add_inputs, study_from
from .result_options import result_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="the folder of an exam, or of one result")
    add_inputs(parser)
    parser.add_argument("--out", type=Path, metavar="HTML", help="the page to write (default: the result's own)")
    parser.add_argument("--overwrite", action="store_true", help="replace the page if it exists")


def run(args: argparse.Namespace) -> int:
    from ..analysis.outputs import prepare_outputs
    from ..analysis.report.page import REPORT, render_report
    from ..analysis.strain_maps import StrainMaps
    from ..io.atomic import write_text
    from ..io.exam_layout import is_exam
    from ..io.result_folder import load_result

    folder = result_folder(args.result) if args.result.exists() else args.result
    page = args.out or folder / REPORT
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page} is not the name of a page. End it in .html.")
    if is_exam(folder):
        return _report_exam(args, folder, page)
    result = load_result(args.result)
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


def _report_exam(args: argparse.Namespace, folder: Path, page: Path) -> int:
    from ..analysis.cardiac.folder import measure_heart
    from ..analysis.outputs import prepare_outputs
    from ..analysis.report.exam import render_exam_report
    from ..io.atomic import write_text

    if args.inputs or args.series:
        raise InputError(f"{folder} is an exam, whose report shows no scans. Leave them out, or give a plane's folder.")
    prepare_outputs([page], args.overwrite)
    write_text(render_exam_report(folder, measure_heart(folder), page.parent.resolve() == folder.resolve()), page)
    print(f"Wrote {page}")
    return 0
