"""`invtag reconstruct`: from tagged scans to a result folder."""

from __future__ import annotations

import argparse
import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from ..core.progress import Progress
from .options import add_inputs, add_settings, settings_from, study_from
from .progress_output import STYLES, ProgressOutput

if TYPE_CHECKING:
    from ..core.study import Study
    from ..io.output_folder import OutputFolder

_SOLVING_SHARE = 0.93


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the result folder to write")
    add_settings(parser)
    parser.add_argument(
        "--start", type=Path, metavar="DIR", help="start from a result of the same scans, such as a preview"
    )
    parser.add_argument("--progress", choices=STYLES, default="bar", help="json writes one event per line to stdout")
    parser.add_argument("--overwrite", action="store_true", help="replace a result that is already in DIR")


def run(args: argparse.Namespace) -> int:
    settings = settings_from(args) | ({} if args.start is None else {"start": str(args.start)})
    with ProgressOutput(args.progress) as output:
        reconstruct_into(args.out, partial(study_from, args), settings, args.device, args.overwrite, output)
    return 0


def reconstruct_into(
    out: Path, load: Callable[[], Study], settings: dict[str, Any], device: str, overwrite: bool, output: ProgressOutput
) -> None:
    """A whole run, from taking the folder to its last file. It resumes whatever the folder holds of the same run."""
    from ..analysis.verdicts import verdicts_sentence
    from ..io.output_folder import claim_folder

    with claim_folder(out, overwrite) as folder:
        output(Progress("Reading the scans", 0.0, device))
        study = load()
        for warning in study.warnings:
            output.warn(warning)
        info = _solve_and_write(study, settings, device, folder, output)
    output(Progress("Done", 1.0, info["device"]))
    for warning in info["warnings"]:
        output.warn(warning)
    output.done(out, verdicts_sentence(info))


def _solve_and_write(
    study: Study, settings: dict[str, Any], device: str, folder: OutputFolder, output: ProgressOutput
) -> dict[str, Any]:
    with _importing_torch():
        from ..io.disk_checkpoints import DiskCheckpoints, run_key
        from ..pipeline import reconstruct

    checkpoints = DiskCheckpoints(folder.checkpoint_folder, run_key(study, settings))
    if checkpoints.has_work:
        output.note("Resuming from the last finished stage.")
    elif folder.checkpoint_folder.exists():
        output.note("The unfinished run in this folder had other scans, settings or code. Starting afresh.")

    def solving(progress: Progress) -> None:
        if progress.finished_frame and output.shows_frames:
            number, make = progress.finished_frame
            output.frame(number, folder.write_first_look(number, make()))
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
    return result.info


@contextmanager
def _importing_torch() -> Iterator[None]:
    """What torch makes as it loads lasts as long as the process. Searching it for garbage would cost a second."""
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()
