"""Run pip from Slicer's event loop: for what the module's own side lacks, and for the engine's own packages."""

from __future__ import annotations

import importlib
import logging
import re
import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from slicer.i18n import tr as _

from InvTagLogic.hardware import cards, packages

from .Steps import Job, Steps, inThread
from .Worker import Process
from .WorkerPython import InstallError, Python, command, describe, environment, homeFolder

_POLL_MS = 50


def suitedBuild(python: Python) -> str:
    """The build of torch for this computer. pip's default has no CUDA on Windows, and gigabytes of it on Linux."""
    if python.system["sys_platform"] == "darwin":
        return "pypi"
    builds = (build for card in cards.nvidia_cards() for build in card.builds)
    return next(builds, "pypi" if python.system["sys_platform"] == "win32" else "cpu")


class Installation(Job):
    """Adds `forSlicer` to Slicer. Makes the own packages of `python` anew from `forWorker`, if there are any."""

    current: Installation | None = None

    def __init__(
        self,
        forSlicer: Sequence[Requirement],
        forWorker: Sequence[Requirement],
        python: Python,
        build: str,
        onChanged: Callable[[Installation], None] | None = None,
    ) -> None:
        if Installation.current and Installation.current.isRunning:
            raise InstallError(_("InvTag's packages are being installed. Wait for that, or cancel it under Set-up."))
        self.stage = _("Preparing")
        self.fraction: float | None = None
        """Of the file that is being downloaded."""
        self.log: list[str] = []
        Installation.current = self
        super().__init__(self._work(forSlicer, forWorker, python, build), onChanged)

    def _work(
        self, forSlicer: Sequence[Requirement], forWorker: Sequence[Requirement], python: Python, build: str
    ) -> Steps[None]:
        homeFolder().mkdir(parents=True, exist_ok=True)
        # Beside the packages, since the system's temporary folder may be too small for torch.
        scratch = Path(tempfile.mkdtemp(prefix="", dir=homeFolder()))
        try:
            if forSlicer:
                yield from self._addToSlicer(forSlicer, scratch)
            if forWorker:
                yield from self._makeOwnPackages(forWorker, python, build or suitedBuild(python), scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _addToSlicer(self, wanted: Sequence[Requirement], scratch: Path) -> Steps[None]:
        """Whatever is there already is pinned, so pip replaces nothing that Slicer or another extension uses."""
        present = yield from inThread(packages.installed)
        asked = {canonicalize_name(one.name) for one in wanted}
        pins = [f"{name}==={version}" for name, version in present.items() if name not in asked and version]
        (scratch / "pins.txt").write_text("\n".join(pins), "utf-8")
        yield from self._pip(describe(""), scratch, wanted, "install", "--constraint", "pins.txt", *map(str, wanted))
        importlib.invalidate_caches()

    def _makeOwnPackages(self, wanted: Sequence[Requirement], python: Python, build: str, scratch: Path) -> Steps[None]:
        """The old set stays until the new one is whole."""
        words = list(map(str, wanted))
        torch = next((one for one in wanted if one.name == "torch"), None)
        if torch and build != "pypi":
            # By itself first: offered both indexes, pip would take the newer release, with or without CUDA.
            index = f"{cards.TORCH_INDEX}/{build}"
            yield from self._pip(python, scratch, [torch], "download", "--no-deps", "--index-url", index, str(torch))
            words += [wheel.name for wheel in scratch.glob("torch-*.whl")]
        yield from self._pip(python, scratch, wanted, "install", "--target", "new", "--no-warn-conflicts", *words)
        try:
            if python.ownFolder.exists():
                python.ownFolder.rename(scratch / "old")
            (scratch / "new").rename(python.ownFolder)
        except OSError as error:
            message = _("{folder} could not be replaced. End any run of InvTag, in any Slicer, and try again.")
            raise InstallError(message.format(folder=python.ownFolder)) from error
        self.stage = _("Tidying up")
        yield from inThread(shutil.rmtree, scratch, True)

    def _pip(self, python: Python, scratch: Path, wanted: Sequence[Requirement], *words: str) -> Steps[None]:
        isOld = packages.unmet([Requirement("pip>=24.1")], packages.installed(python.paths, ["pip"]))
        options = ["--only-binary=:all:", "--no-input", f"--progress-bar={'off' if isOld else 'raw'}"]
        variables = {"PIP_USER": "0", "PIP_REQUIRE_VIRTUALENV": "0", "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
        variables |= dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(scratch))
        pip = [*command(python.executable), "-m", "pip", *words, *options]
        process, exitCode = Process(pip, scratch, environment(python.executable) | variables), None
        try:
            while exitCode is None:
                yield _POLL_MS
                output, errors, exitCode = process.poll()
                self._read(output)
                self.log += errors
        finally:
            process.stop()
        if exitCode:
            logging.info("\n".join(self.log))
            raise InstallError(self._explain(wanted, "--index-url" in words))

    def _read(self, lines: list[str]) -> None:
        for line in filter(None, map(str.strip, lines)):
            if counted := re.fullmatch(r"Progress (\d+) of (\d+)", line):
                self.fraction = int(counted[1]) / int(counted[2]) if int(counted[2]) else None
                continue
            self.log.append(line)
            self.stage, self.fraction = re.sub(r"\S*/", "", line)[:80], None

    def _explain(self, wanted: Sequence[Requirement], isFromTorchIndex: bool) -> str:
        cause = next((line for line in reversed(self.log) if re.match("ERROR: (?!Resol)|.*No module named", line)), "")
        message = _(
            "These packages could not be installed: {names}. Check the internet connection, any proxy, the free disk "
            "space, and that you may write to Slicer's folder. Then try again."
        ).format(names=", ".join(one.name for one in wanted))
        if isFromTorchIndex:
            message += " " + _("If {index} is blocked here, choose pip's default build under Set-up.").format(
                index=cards.TORCH_INDEX
            )
        return f"{message}\n\n{cause}".strip()
