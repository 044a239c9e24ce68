"""The engine as a child process."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from InvTagLogic.hardware import own_packages

from . import ROOT
from .WorkerPython import Choice, command, environment, homeFolder


class Process:
    """Runs `words` in `folder`.

    Its output goes to files. A pipe cannot be read without blocking on Windows, and a thread to read it would starve,
    because Slicer holds Python's lock while it is idle.
    """

    def __init__(self, words: list[str], folder: Path, variables: dict[str, str]) -> None:
        apart: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            apart = {"creationflags": subprocess.CREATE_NO_WINDOW}
        self._output, self._log = _Lines(folder / "output.txt"), _Lines(folder / "log.txt")
        with self._output.path.open("wb") as output, self._log.path.open("wb") as log:
            self._process = subprocess.Popen(
                words,
                cwd=folder,
                env=variables,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=log,
                **apart,
            )

    @property
    def isAlive(self) -> bool:
        return self._process.poll() is None

    def poll(self) -> tuple[list[str], list[str], int | None]:
        """The new lines of standard output and of standard error, and the exit code once there is one."""
        exitCode = self._process.poll()
        ended = exitCode is not None
        return self._output.read(ended), self._log.read(ended), exitCode

    def stop(self) -> None:
        """End the whole tree: PythonSlicer is only a launcher. The engine's files are safe at any moment."""
        if sys.platform != "win32":
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        elif self.isAlive:
            command = ["taskkill", "/T", "/F", "/PID", str(self._process.pid)]
            subprocess.run(command, capture_output=True, creationflags=subprocess.CREATE_NO_WINDOW, check=False)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout=1)


class Worker(Process):
    """Runs `python -m InvTagLogic`, with the Python and the packages that were set up for it."""

    def __init__(self, arguments: list[str], folder: Path) -> None:
        executable = Choice.read().executable
        variables = environment(executable) | {own_packages.VARIABLE: str(homeFolder())}
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), variables.get("PYTHONPATH")]))
        super().__init__([*command(executable), "-m", "InvTagLogic", *arguments], folder, variables)


class _Lines:
    """Follows a growing file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._position = 0

    def read(self, ended: bool) -> list[str]:
        try:
            with self.path.open("rb") as file:
                file.seek(self._position)
                new = file.read()
        except FileNotFoundError:  # the temporary folder was emptied; the exit code still tells how the run ends
            return []
        whole = new if ended else new[: new.rfind(b"\n") + 1]
        self._position += len(whole)
        # Libraries and the launcher write in the system's own encoding, whatever Python is told.
        return whole.decode("utf-8", "replace").splitlines()
