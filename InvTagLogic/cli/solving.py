"""Solve one study into a folder whose lock is held, resuming what that holds of the same run."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from ..core.progress import Progress
from .progress_output import ProgressOutput

if TYPE_CHECKING:
    from ..core.study import Study
    from ..io.output_folder import OutputFolder

_SOLVING_SHARE = 0.93


def solve_and_write(
    study: Study,
    settings: dict[str, Any],
    device: str,
    folder: OutputFolder,
    output: ProgressOutput,
    more_info: dict[str, Any] | None = None,
) -> dict[str, Any]:
    with importing_torch():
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
        result.info |= more_info or {}
        folder.publish(result, writing)
    except BaseException as error:
        if checkpoints.has_work and not isinstance(error, InputError):
            error.add_note("The same command resumes from the last finished stage.")
        raise
    return result.info


@contextmanager
def importing_torch() -> Iterator[None]:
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
