"""A command of the engine, run in the child process and waited for in steps."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import slicer
from slicer.i18n import tr as _

from .Steps import RunError, Steps
from .Worker import Worker

if TYPE_CHECKING:
    import psutil

POLL_MS = 50


@contextmanager
def scratchFolder() -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix="InvTag-", dir=slicer.app.temporaryPath))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def working(arguments: list[str], scratch: Path) -> Iterator[Worker]:
    worker = Worker(arguments, scratch)
    try:
        yield worker
    finally:
        worker.stop()


def listed(files: Iterable[str | Path], scratch: Path) -> list[str]:
    """Arguments that stand for all the files, which would not fit on a command line of Windows."""
    (scratch / "files.txt").write_text("".join(f"{file}\n" for file in files), encoding="utf-8")
    return ["--files-from", "files.txt"]


def command(arguments: list[str], scratch: Path) -> Steps[None]:
    """Raises RunError with the engine's own words."""
    log, exitCode = [], None
    with working(arguments, scratch) as worker:
        while exitCode is None:
            yield POLL_MS
            _output, lines, exitCode = worker.poll()
            log += lines
    if exitCode != 0:
        said = [line.removeprefix("invtag: ") for line in log if line.startswith("invtag: ")]
        message = _("The engine stopped unexpectedly (exit code {code}): {last}")
        raise RunError(said[-1] if said else message.format(code=exitCode, last=log[-1] if log else ""))


def runsWriting(folder: Path) -> list[psutil.Process]:
    """Reconstructions into this folder that are still going, such as one that outlived a Slicer that crashed."""
    import psutil

    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, ValueError, IndexError):
            words = process.cmdline()
            isEngine = words[words.index("InvTagLogic") + 1] == "reconstruct"
            if isEngine and Path(words[words.index("--out") + 1]) == folder:
                found.append(process)
    return found


def stopRuns(folder: Path) -> None:
    """With their children. The engine's files are safe at any moment, and the system then drops its lock."""
    import psutil

    tree = []
    for process in runsWriting(folder):
        with suppress(psutil.Error):
            tree += [process, *process.children(recursive=True)]
    for process in tree:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    psutil.wait_procs(tree, timeout=2)
