"""Which Python runs the engine, and with which packages.

The choice belongs to the computer and is kept in a file. In the scene, it would let a shared scene start any program.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import slicer
from slicer.i18n import tr as _

from InvTagLogic.hardware import cards, own_packages

from .Steps import RunError

OLDEST_PYTHON = (3, 11)


class InstallError(RunError):
    """The packages are not there. The message says what to do."""


def homeFolder() -> Path:
    """Outside Slicer, so that it outlasts an update, and short, since Windows limits the length of paths."""
    if chosen := os.environ.get("INVTAG_HOME"):
        return Path(chosen).absolute()
    if sys.platform == "darwin":
        return Path.home() / "Library/Application Support/InvTag"
    usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_DATA_HOME")
    return Path(usual or Path.home() / ".local/share", "InvTag")


@dataclass(frozen=True)
class Choice:
    executable: str = ""
    """Empty for Slicer's own Python."""
    build: str = ""
    """Of torch: empty for the one that suits the card, "pypi", "cpu", or one of `CUDA_BUILDS`."""

    @staticmethod
    def read() -> Choice:
        try:
            stored = json.loads((homeFolder() / "setup.json").read_text("utf-8"))
            return Choice(str(stored["executable"]), str(stored["build"]))
        except (OSError, ValueError, LookupError, TypeError):
            return Choice()

    def write(self) -> None:
        homeFolder().mkdir(parents=True, exist_ok=True)
        (homeFolder() / "setup.json").write_text(json.dumps(asdict(self)), "utf-8")


def command(executable: str) -> list[str]:
    if not executable:
        return [shutil.which("PythonSlicer") or sys.executable]
    # Started from an Intel program, a universal Python would run as Intel too, and see no usable GPU.
    return ["/usr/bin/arch", "-arm64", "-x86_64", executable] if cards.is_translated() else [executable]


def environment(executable: str) -> dict[str, str]:
    """Another Python must not find Slicer's standard library, packages or shared libraries."""
    inherited = dict(slicer.util.startupEnvironment() if executable else os.environ)
    for name in ("PYTHONHOME", "PYTHONPATH") if executable else ():
        inherited.pop(name, None)
    return inherited | {"PYTHONIOENCODING": "utf-8", "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"}


@dataclass(frozen=True)
class Python:
    executable: str
    folderName: str
    system: dict[str, str]
    """The values of the markers in requirements."""
    paths: list[str]

    @property
    def ownFolder(self) -> Path:
        return homeFolder() / self.folderName

    @property
    def workerPaths(self) -> list[str]:
        """Where the engine's packages are: its own once they are installed, and until then this Python's."""
        return [str(self.ownFolder)] if self.ownFolder.is_dir() else self.paths

    def torchBuild(self) -> str | None:
        """Such as "cu126" or "cpu", without importing torch."""
        for file in (Path(path, "torch/version.py") for path in self.workerPaths):
            if file.is_file():
                found = re.search(r"""^(cuda|hip)\b.*= *['"](\d+)\.(\d+)""", file.read_text("utf-8"), re.MULTILINE)
                return f"{'cu' if found[1] == 'cuda' else 'rocm'}{found[2]}{found[3]}" if found else "cpu"
        return None


def describe(executable: str) -> Python:
    return _describeOther(executable) if executable else Python("", **own_packages.description())


@cache
def _describeOther(executable: str) -> Python:
    remedy = _("Under Set-up, choose the program of a Python {version} or later, or Slicer's own.")
    remedy = remedy.format(version=".".join(map(str, OLDEST_PYTHON)))
    try:
        said = subprocess.check_output(
            [*command(executable), own_packages.__file__],
            env=environment(executable),
            stdin=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            timeout=20,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        python = Python(executable, **json.loads(said.splitlines()[-1]))
    except (OSError, subprocess.SubprocessError, ValueError, LookupError, TypeError) as error:
        raise InstallError(_("{file} does not start as a Python.").format(file=executable) + " " + remedy) from error
    version = python.system["python_version"]
    if tuple(map(int, version.split("."))) < OLDEST_PYTHON:
        raise InstallError(_("{file} is Python {version}.").format(file=executable, version=version) + " " + remedy)
    return python
