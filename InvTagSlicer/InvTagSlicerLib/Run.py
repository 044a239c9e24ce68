"""One reconstruction, from handing over its scans to the heart's numbers, driven by Slicer's event loop."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import slicer
from slicer.i18n import tr as _

from InvTagLogic import __version__
from InvTagLogic.core.result import Result
from InvTagLogic.io.exam_layout import COMPLETE, is_exam, read_exam
from InvTagLogic.io.result_folder import load_result
from InvTagLogic.io.result_layout import read_info

from . import Engine, Heart, Provenance
from .FirstLook import FirstLook
from .Loading import Loader
from .Parameters import NAMED_PRIORS, Settings
from .ResultNodes import ResultNodes, readFrames
from .RunInputs import RunInput, ScanInput
from .Scans import Scan
from .Steps import Job, RunError, Steps, inThread


def holdsFinishedRun(folder: Path) -> bool:
    """Any other is resumed, and keeps the planes that it has finished."""
    return (read_exam(folder).status if is_exam(folder) else (read_info(folder) or {}).get("status")) == COMPLETE


class Run(Job):
    """Starts at once. `onChanged` is called with the run whenever there is news, and last when it has ended.

    Cancelling ends the worker. The same scans and settings then resume from its last finished stage.
    `show` is called with the first result. A script may give `load`, to bring one study's result into the scene itself.
    """

    def __init__(
        self,
        scans: RunInput | list[Scan],
        settings: Settings,
        overwrite: bool,
        load: Callable[[Result, Path, list[Scan]], ResultNodes] | None,
        onChanged: Callable[[Run], None] | None,
        regionMm: Sequence[float] = (),
        stopOthers: bool = False,
        show: Callable[[ResultNodes], None] = lambda _result: None,
    ) -> None:
        self.stage = _("Preparing the scans")
        self.fraction = 0.0
        self.secondsLeft: float | None = None
        self.device = ""
        self.log: list[str] = []
        self.warnings: list[str] = []
        self.folder: Path | None = None
        self.planes: dict[str, str] = {}
        """Of an exam, by name: "waiting", "complete" or "failed"."""
        self.result: ResultNodes | None = None
        """Of an exam, the plane that finished first."""
        self.isBlocked = False
        """Whether it failed because another run is writing its folder."""
        self.settings = settings

        self._input: RunInput = ScanInput(scans) if isinstance(scans, list) else scans
        self._load, self._show = load, show
        self._said = ""
        self._firstLook = FirstLook()
        options = settings.solverArguments() + ["--region", *(f"{mm:.3f}" for mm in regionMm)] * bool(regionMm)
        Job.__init__(self, self._work(options, overwrite, stopOthers), onChanged)

    @property
    def error(self) -> str:
        if self.wasCancelled:
            return _("Cancelled. Apply resumes from the last finished stage.")
        return (str(self.failure) or type(self.failure).__name__) if self.failure else ""

    def wait(self) -> ResultNodes:
        """Block until the run ends, while Slicer stays responsive. Raises RunError unless all of it succeeded."""
        try:
            while self.isRunning:
                slicer.app.processEvents()
                time.sleep(0.01)
        finally:
            self.cancel()
        if self.error or self.result is None:
            raise RunError(self.error)
        return self.result

    def _work(self, options: list[str], overwrite: bool, stopOthers: bool) -> Steps[None]:
        settings = self.settings
        with Engine.scratchFolder() as scratch:
            inputs, identity = yield from self._input.arguments(scratch)
            key = hashlib.sha256(json.dumps([__version__, *options]).encode() + identity).hexdigest()
            ownFolder = Path(slicer.app.defaultScenePath, "InvTag", f"result-{key[:12]}")
            self.folder = folder = Path(settings.outputFolder or ownFolder).expanduser().absolute()
            if settings.startFolder:
                Provenance.requireStudy(Path(settings.startFolder).expanduser(), self._input.studyUID)
            if stopOthers:
                yield from inThread(Engine.stopRuns, folder)
            if overwrite and settings.outputFolder:
                Provenance.setForeignWallsAside(folder, self._input.studyUID)
            arguments = ["reconstruct", "--progress=json", f"--device={settings.device}", *options, *inputs]
            # A folder of our own naming holds the same run, if anything. Only files that it names may have changed.
            namesFiles = bool(settings.startFolder) or settings.prior not in NAMED_PRIORS
            keepsPlanes = is_exam(folder) and not (namesFiles and holdsFinishedRun(folder))
            replaces = overwrite or not (settings.outputFolder or keepsPlanes)
            arguments += ["--out", str(folder)] + ["--overwrite"] * replaces
            loader = Loader(folder, self._input, self._onFirstResult)
            try:
                exitCode = yield from self._follow(arguments, scratch, loader)
                if exitCode != 0 and not (loader.results and "failed" in self.planes.values()):
                    raise RunError((yield from self._explain(exitCode, folder)))
                self.stage, self.secondsLeft = _("Loading the result"), None
                if self._load:
                    result, scans = load_result(folder), (yield from self._input.scans(None))
                    yield from readFrames(result)
                    self.result = self._load(result, folder, scans)
                    return
                exam = yield from loader.loadAll()
            finally:
                self._firstLook.remove()
        if Heart.isOfSlices(exam):
            self.stage = _("Measuring the heart")
            yield from Heart.measure(exam)
        if exitCode != 0:
            raise RunError((yield from self._explain(exitCode, folder)))

    def _follow(self, arguments: list[str], scratch: Path, loader: Loader) -> Steps[int]:
        self.stage, exitCode = _("Starting the engine"), None
        with Engine.working(arguments, scratch) as worker:
            while exitCode is None:
                yield Engine.POLL_MS
                lines, logLines, exitCode = worker.poll()
                self.log += logLines
                for event in map(self._read, lines):
                    if event.get("event") == "frame" and not self.planes:
                        yield from self._firstLook.show(event["frame"], Path(event["file"]))
                        yield None
                    elif event.get("event") == "plane" and event["status"] == "complete":
                        yield from loader.load(Path(event["out"]), event["name"])
        return exitCode

    def _onFirstResult(self, result: ResultNodes) -> None:
        self._firstLook.remove()
        self.result = result
        self._show(result)

    def _read(self, line: str) -> dict[str, Any]:
        """Take in one line of the engine's output, and return its event."""
        try:
            event = json.loads(line)
            kind = event["event"]
        except (ValueError, TypeError, KeyError):
            self.log.append(line)
            return {}
        if kind == "progress":
            if event["stage"] != self.stage:
                self.log.append(event["stage"])
            self.stage, self.fraction = event["stage"], event["fraction"]
            self.secondsLeft, self.device = event["seconds_left"], event["device"]
        elif kind == "planes":
            self.planes = dict.fromkeys(event["names"], "waiting")
        elif kind == "plane":
            self.planes[event["name"]] = event["status"]
            if event["status"] == "failed":
                self._warn(f"{event['name']}: {event['message']}")
        elif kind == "warning":
            self._warn(f"{event['plane']}: {event['message']}" if event.get("plane") else event["message"])
        elif kind == "error":
            self._said = event["message"]
            self.log.append(self._said)
        return event

    def _warn(self, message: str) -> None:
        self.warnings.append(message)
        self.log.append(_("Warning: {message}").format(message=message))

    def _explain(self, exitCode: int, folder: Path) -> Steps[str]:
        if self._said:
            self.isBlocked = bool((yield from inThread(Engine.runsWriting, folder)))
            message = _("Another run is still writing {folder}. It may be left over from an earlier Slicer.")
            return message.format(folder=folder) if self.isBlocked else self._said
        if any(line.startswith(("ModuleNotFoundError", "ImportError")) for line in self.log):
            return _("The engine could not load a Python package. The log names it: reinstall that package.")
        message = _(
            "The reconstruction stopped unexpectedly (exit code {code}). Most often the computer ran out of memory: "
            "close other programs, choose a region or a faster preset. Apply resumes from the last finished stage."
        )
        return message.format(code=exitCode)
