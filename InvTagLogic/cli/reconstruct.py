"""`invtag reconstruct`: from tagged scans to a result folder, or from an exam to one for each plane."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.progress import Progress
from .options import add_inputs, add_settings, chosen_planes, exam_from, region_from, settings_from, study_from
from .progress_output import STYLES, ProgressOutput
from .solving import solve_and_write
from .whole_numbers import count

if TYPE_CHECKING:
    from ..core.study import Study
    from .exam.run import ExamRequest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the result folder to write")
    add_settings(parser)
    parser.add_argument(
        "--start", type=Path, metavar="DIR", help="start from a result of the same scans, such as a preview"
    )
    parser.add_argument("--workers", type=count, metavar="N", help="planes at once; default: as cores and memory allow")
    parser.add_argument("--progress", choices=STYLES, default="bar", help="json writes one event per line to stdout")
    parser.add_argument("--overwrite", action="store_true", help="replace a result that is already in DIR")


def run(args: argparse.Namespace) -> int:
    settings = settings_from(args) | ({} if args.start is None else {"start": str(args.start)})
    with ProgressOutput(args.progress) as output:
        reconstruct_into(args.out, partial(_load, args), settings, args.device, args.overwrite, output)
    return 0


def _load(args: argparse.Namespace) -> Study | ExamRequest:
    from .exam.run import ExamRequest

    if (exam := exam_from(args)) is None or len(exam.planes) == 1:
        return study_from(args, exam)
    return ExamRequest(exam, chosen_planes(args, exam), region_from(args), args.workers)


def reconstruct_into(
    out: Path,
    load: Callable[[], Study | ExamRequest],
    settings: dict[str, Any],
    device: str,
    overwrite: bool,
    output: ProgressOutput,
) -> None:
    """A whole run, from taking the folder to its last file. It resumes whatever the folder holds of the same run."""
    from ..analysis.verdicts import verdicts_sentence
    from ..io.output_folder import locked_folder
    from .exam.run import ExamRequest, reconstruct_exam

    with locked_folder(out) as folder:
        folder.refuse_result(overwrite)
        output(Progress("Reading the scans", 0.0, device))
        scans = load()
        if isinstance(scans, ExamRequest):
            return reconstruct_exam(out, scans, settings, device, overwrite, output)
        folder.refuse_other_contents()
        output.left_out(scans.left_out)
        for warning in scans.warnings:
            output.warn(warning)
        info = solve_and_write(scans, settings, device, folder, output)
    output(Progress("Done", 1.0, info["device"]))
    for warning in info["warnings"]:
        output.warn(warning)
    output.done(out, verdicts_sentence(info))
