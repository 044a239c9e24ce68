"""One study or exam of a cohort, as a worker runs it."""

from __future__ import annotations

import threading
import time
import traceback
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ...core.study import Study
from ...io.exam_folder import is_finished
from ...io.output_folder import FolderInUse
from ..exam.run import ExamRequest
from ..failures import explain
from ..progress_output import ProgressOutput
from ..reconstruct import reconstruct_into

_ONE_STUDY_AT_A_TIME = threading.Lock()
_LOCK_PATIENCE_S, _LOCK_POLL_S = 120, 2


@dataclass(frozen=True)
class Job:
    scans: Path
    out: Path
    settings: dict[str, Any]
    device: str
    overwrite: bool
    use: tuple[str, ...] = ()
    leave_out: tuple[str, ...] = ()

    @property
    def is_done(self) -> bool:
        return not self.overwrite and is_finished(self.out)


def run_job(job: Job) -> str | None:
    """Why the study failed, or None if its result is whole."""
    try:
        with _ONE_STUDY_AT_A_TIME:  # torch's threads and random numbers belong to the process
            _reconstruct(job)
    except Exception as error:
        if (message := explain(error)) is None:
            traceback.print_exc()
        return message or f"InvTag failed with {type(error).__name__}: {error}"
    return None


def _reconstruct(job: Job) -> None:
    import torch
    from distributed import get_worker

    from ..gpus import sole_use_of, usable_gpus

    torch.set_num_threads(threads := get_worker().state.nthreads)
    with sole_use_of(job.device) as device:
        give_up_at = time.monotonic() + _LOCK_PATIENCE_S
        while not job.is_done:
            try:
                load = partial(_load, job, 1 if usable_gpus(device) else threads)  # no other process may have this GPU
                return reconstruct_into(job.out, load, job.settings, device, job.overwrite, ProgressOutput("silent"))
            except FolderInUse:  # a file server frees the lock of a lost worker only after a while
                if time.monotonic() > give_up_at:
                    raise
                time.sleep(_LOCK_POLL_S)


def _load(job: Job, cores: int) -> Study | ExamRequest:
    from ...io.loading import load_exam

    exam = load_exam(job.scans, use=job.use, leave_out=job.leave_out)
    return ExamRequest(exam, exam.planes, cores=cores) if len(exam.planes) > 1 else exam.studies[exam.planes[0].name]
