"""Run planes side by side, in plain child processes: `multiprocessing` hangs under Slicer's Python."""

from __future__ import annotations

import json
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from queue import Empty, Queue

import psutil

from ..failures import explain
from . import plane
from .plane import Event, Task

_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_DIED = "Its process ended without a word, as happens when memory runs out. Try again with --workers 1."


def run_tasks(tasks: Sequence[Task], workers: int, cores: int, receive: Callable[[Task, Event], None]) -> None:
    """`receive` is called in this thread. Volumes run here, one by one, since each can use all cores."""
    slices = [task for task in tasks if task.study.is_slices]
    apart = slices if min(workers, len(slices)) > 1 else []
    _run_apart(apart, min(workers, len(apart)), cores, receive)
    for task in tasks:
        if task not in apart:
            plane.run_task(task, partial(receive, task))


def _run_apart(tasks: list[Task], count: int, cores: int, receive: Callable[[Task, Event], None]) -> None:
    waiting, events, left = deque(tasks), Queue[tuple[Task, Event]](), len(tasks)
    workers = [_Worker(waiting, events, max(1, cores // count)) for _ in range(count)]
    try:
        while left:
            with suppress(Empty):
                task, event = events.get(timeout=0.5)  # on Windows, Ctrl-C cannot break an endless wait
                left -= event["event"] == "end"
                receive(task, event)
    finally:
        waiting.clear()
        for worker in workers:
            worker.stop()


class _Worker:
    """Keeps its process from plane to plane, because importing torch takes seconds."""

    def __init__(self, waiting: deque[Task], events: Queue[tuple[Task, Event]], threads: int) -> None:
        self._waiting, self._events, self._threads = waiting, events, threads
        self._process: subprocess.Popen[bytes] | None = None
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        while self._thread.is_alive():
            if process := self._process:
                _kill_tree(process)
            self._thread.join(0.1)

    def _work(self) -> None:
        while task := self._next_task():
            try:
                end = self._run(task)
            except Exception as error:
                end = {"event": "end", "failure": (not isinstance(error, BrokenPipeError) and explain(error)) or _DIED}
                self._close()
            self._events.put((task, end))
        self._close()

    def _next_task(self) -> Task | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None

    def _run(self, task: Task) -> Event:
        process = self._process = self._process or self._start()
        assert process.stdin and process.stdout
        series = tuple(replace(one, frames=tuple(one.frames)) for one in task.study.series)
        pickle.dump(replace(task, study=replace(task.study, series=series)), process.stdin)
        process.stdin.flush()
        for event in map(json.loads, process.stdout):
            if event["event"] == "end":
                return event
            self._events.put((task, event))
        raise BrokenPipeError

    def _start(self) -> subprocess.Popen[bytes]:
        environment = os.environ | dict.fromkeys(_THREAD_LIMITS, str(self._threads))
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        return subprocess.Popen(
            [sys.executable, "-P", "-m", plane.__name__, str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )

    def _close(self) -> None:
        if process := self._process:
            _kill_tree(process)
            with suppress(OSError), process:
                self._process = None


def _kill_tree(process: subprocess.Popen[bytes]) -> None:
    """Slicer's Python is a launcher, whose child does the work."""
    if process.poll() is None:
        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
        process.kill()
