"""One reconstruction, from writing out its scans to loading its result, driven by Slicer's event loop."""

from __future__ import annotations

import hashlib
import json
import logging
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import qt
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError
from InvTagLogic.core.result import Result
from InvTagLogic.io.result_folder import load_result

from .FirstLook import FirstLook
from .Parameters import Settings
from .ResultNodes import ResultNodes, readFrames
from .Scans import Scan
from .Worker import Worker

_POLL_MS = 50
_Load = Callable[[Result, Path, list[Scan]], ResultNodes]


class RunError(RuntimeError):
    """A reconstruction ended without a result. The message is meant for the user."""


class Run:
    """Starts at once. `onChanged` is called with the run whenever there is news, and last when it has ended."""

    def __init__(
        self,
        scans: list[Scan],
        settings: Settings,
        overwrite: bool,
        load: _Load,
        onChanged: Callable[[Run], None] | None,
    ) -> None:
        self.stage = _("Preparing the scans")
        self.fraction = 0.0
        self.secondsLeft: float | None = None
        self.device = ""
        self.log: list[str] = []
        self.folder: Path | None = None
        self.isRunning = True
        self.wasCancelled = False
        self.error = ""
        self.result: ResultNodes | None = None

        self._onChanged = onChanged
        self._worker: Worker | None = None
        self._firstLook = FirstLook()
        self._scratch = Path(tempfile.mkdtemp(prefix="InvTag-", dir=slicer.app.temporaryPath))
        self._steps = self._work(scans, settings, overwrite, load)
        self._sceneObserver = slicer.mrmlScene.AddObserver(slicer.vtkMRMLScene.StartCloseEvent, self._onSceneClosing)
        slicer.app.connect("aboutToQuit()", self.cancel)
        self._timer = qt.QTimer()
        self._timer.setSingleShot(True)
        self._timer.connect("timeout()", self._step)
        self._timer.start(0)

    def cancel(self) -> None:
        """End the worker now. The same scans and settings resume from its last finished stage."""
        if self.isRunning:
            self.wasCancelled = True
            self.error = _("Cancelled. Apply resumes from the last finished stage.")
            self._end()

    def wait(self) -> ResultNodes:
        """Block until the run ends, while Slicer stays responsive. Raises RunError if there is no result."""
        try:
            while self.isRunning:
                slicer.app.processEvents()
                time.sleep(0.01)
        finally:
            self.cancel()
        if self.result is None:
            raise RunError(self.error)
        return self.result

    def _onSceneClosing(self, *_event: object) -> None:
        self.cancel()

    def _step(self) -> None:
        try:
            next(self._steps)
        except StopIteration:
            self._end()
        except Exception as error:
            if not isinstance(error, InputError | RunError):
                logging.exception("InvTag could not finish the run")
            self.error = str(error) or type(error).__name__
            self._end()
        else:
            self._timer.start(_POLL_MS if self._worker and self._worker.isAlive else 0)
            self._notify()

    def _work(self, scans: list[Scan], settings: Settings, overwrite: bool, load: _Load) -> Iterator[None]:
        """Yields wherever the event loop should get its turn."""
        arguments = ["reconstruct", "--progress=json", f"--device={settings.device}", *settings.solverArguments()]
        identity = hashlib.sha256(json.dumps(settings.solverArguments()).encode())
        for number, scan in enumerate(scans, 1):
            arguments.append("--series")
            for frame in range(len(scan.frames)):
                # Named after the table's cells, not the volumes: these names end up in a result that people share.
                path = self._scratch / f"S{number}_{frame:02}.nii"
                scan.writeFrame(frame, path)
                arguments.append(path.name)
                yield
                identity.update(path.name.encode() + path.with_suffix(".json").read_bytes())
                identity.update(path.read_bytes())
        ownFolder = Path(slicer.app.defaultScenePath, "InvTag", f"result-{identity.hexdigest()[:12]}")
        self.folder = Path(settings.outputFolder or ownFolder).expanduser().absolute()
        arguments += ["--out", str(self.folder)]
        if overwrite or not settings.outputFolder:
            arguments.append("--overwrite")

        self.stage = _("Starting the engine")
        self._worker = worker = Worker(arguments, self._scratch)
        exitCode = None
        while exitCode is None:
            yield
            events, logLines, exitCode = worker.poll()
            self.log += logLines
            for line in events:
                if finished := self._read(line):
                    yield from self._firstLook.show(*finished)
                    yield
        if exitCode != 0:
            raise RunError(self.error or self._explainDeath(exitCode))

        self.stage, self.secondsLeft = _("Loading the result"), None
        yield
        result = load_result(self.folder)
        yield from readFrames(result)
        self._firstLook.remove()
        self.result = load(result, self.folder, scans)

    def _read(self, line: str) -> tuple[int, Path] | None:
        """Take in one line of the engine's output. Returns the number and file of a frame that it announces."""
        try:
            event = json.loads(line)
            kind = event["event"]
        except (ValueError, TypeError, KeyError):
            self.log.append(line)
            return None
        if kind == "frame":
            return event["frame"], Path(event["file"])
        if kind == "progress":
            if event["stage"] != self.stage:
                self.log.append(event["stage"])
            self.stage, self.fraction = event["stage"], event["fraction"]
            self.secondsLeft, self.device = event["seconds_left"], event["device"]
        elif kind == "warning":
            self.log.append(_("Warning: {message}").format(message=event["message"]))
        elif kind == "error":
            self.error = event["message"]
            self.log.append(self.error)
        return None

    def _explainDeath(self, exitCode: int) -> str:
        if any(line.startswith(("ModuleNotFoundError", "ImportError")) for line in self.log):
            return _("The engine could not load a Python package. The log names it: reinstall that package.")
        message = _(
            "The reconstruction stopped unexpectedly (exit code {code}). Most often the computer ran out of memory: "
            "close other programs, crop the scans or choose a faster preset. Apply resumes from the last finished "
            "stage."
        )
        return message.format(code=exitCode)

    def _end(self) -> None:
        if not self.isRunning:
            return
        self.isRunning = False
        self._timer.stop()
        slicer.mrmlScene.RemoveObserver(self._sceneObserver)
        slicer.app.disconnect("aboutToQuit()", self.cancel)
        if self._worker:
            self._worker.stop()
        self._firstLook.remove()
        self._steps = iter(())  # lets go of the scans
        shutil.rmtree(self._scratch, ignore_errors=True)
        self._notify()

    def _notify(self) -> None:
        if self._onChanged:
            self._onChanged(self)
