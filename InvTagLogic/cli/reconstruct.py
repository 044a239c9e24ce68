"""`invtag reconstruct`: from tagged scans to a result folder."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..progress import Progress
from .options import add_inputs, add_settings, settings_from, study_from
from .progress_output import STYLES, ProgressOutput

if TYPE_CHECKING:
    from ..io.output_folder import OutputFolder
    from ..io.study import Study

_SOLVING_SHARE = 0.93


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the result folder to write")
    add_settings(parser)
    parser.add_argument("--progress", choices=STYLES, default="bar", help="json writes one event per line to stdout")
    parser.add_argument("--overwrite", action="store_true", help="replace a result that is already in DIR")


def run(args: argparse.Namespace) -> int:
    from ..io.output_folder import claim_folder

    with ProgressOutput(args.progress) as output:
        with claim_folder(args.out, args.overwrite) as folder:
            output(Progress("Reading the scans", 0.0, args.device))
            study = study_from(args)
            for warning in study.warnings:
                output.warn(warning)
            _solve_and_write(study, settings_from(args), args.device, folder, output)
        output.done(args.out)
    return 0


def _solve_and_write(
    study: Study, settings: dict[str, Any], device: str, folder: OutputFolder, output: ProgressOutput
) -> None:
    from ..io.disk_checkpoints import DiskCheckpoints, run_key
    from ..pipeline import reconstruct

    checkpoints = DiskCheckpoints(folder.checkpoint_folder, run_key(study, settings))
    if checkpoints.has_work:
        output.note("Resuming from the last finished stage.")
    elif folder.checkpoint_folder.exists():
        output.note("The unfinished run in this folder had other scans, settings or code. Starting afresh.")

    def solving(progress: Progress) -> None:
        output(replace(progress, fraction=_SOLVING_SHARE * progress.fraction))

    def writing(share: float) -> None:
        output(Progress("Writing the result", _SOLVING_SHARE + (1 - _SOLVING_SHARE) * share, result.info["device"]))

    try:
        result = reconstruct(study, **settings, device=device, progress=solving, checkpoints=checkpoints)
        folder.publish(result, writing)
    except BaseException as error:
        if checkpoints.has_work and not isinstance(error, InputError):
            error.add_note("The same command resumes from the last finished stage.")
        raise
    output(Progress("Done", 1.0, result.info["device"]))
    for warning in result.info["warnings"]:
        output.warn(warning)
