"""Reconstruct one plane of an exam. As a program, this is the process that does so for the planes it is sent."""

from __future__ import annotations

import json
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from ...core.errors import InputError
from ...core.progress import Progress
from ...core.study import Study
from ...io.output_folder import claim_folder
from ..failures import explain
from ..progress_output import ProgressOutput
from ..solving import importing_torch, solve_and_write

Event = dict[str, Any]
"""`event` is "progress", "frame", "note" or, last of all, "end", which has a `failure` or None."""


@dataclass(frozen=True, eq=False)
class Task:
    name: str
    study: Study
    out: Path
    settings: dict[str, Any]
    device: str
    more_info: dict[str, Any]
    shows_frames: bool


class _Relay(ProgressOutput):
    def __init__(self, send: Callable[[Event], None], shows_frames: bool) -> None:
        super().__init__("silent")
        self._send, self.shows_frames = send, shows_frames

    def __call__(self, progress: Progress) -> None:
        facts = {"stage": progress.stage, "fraction": float(progress.fraction), "device": progress.device}
        self._send({"event": "progress", **facts, "restored": bool(progress.restored), "warning": progress.warning})

    def frame(self, number: int, file: Path, **more: Any) -> None:
        self._send({"event": "frame", "number": int(number), "file": str(file)})

    def note(self, message: str) -> None:
        self._send({"event": "note", "message": message})


def run_task(task: Task, send: Callable[[Event], None], shares_gpus: bool = False) -> None:
    try:
        with importing_torch():
            from ..gpus import sole_use_of
        gpu = sole_use_of(task.device) if shares_gpus else nullcontext(task.device)
        with gpu as device, claim_folder(task.out, overwrite=True) as folder:
            solve_and_write(task.study, task.settings, device, folder, _Relay(send, task.shows_frames), task.more_info)
    except Exception as error:
        if (message := explain(error)) is None:
            traceback.print_exc()
        message = message or f"InvTag failed with {type(error).__name__}: {error}"
        send({"event": "end", "failure": message, "is_input": isinstance(error, InputError)})
    else:
        send({"event": "end", "failure": None})


def _serve(parent: psutil.Process) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends us
    events = os.fdopen(os.dup(sys.stdout.fileno()), "w", encoding="ascii")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a library prints is no event
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        task = pickle.load(sys.stdin.buffer)
        run_task(task, lambda event: print(json.dumps(event), file=events, flush=True), shares_gpus=True)


def _end_with(parent: psutil.Process) -> None:
    try:
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    finally:
        os._exit(1)


if __name__ == "__main__":
    _serve(psutil.Process(int(sys.argv[1])))
