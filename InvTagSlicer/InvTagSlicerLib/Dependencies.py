"""Install what the engine needs into Slicer's Python, without touching what Slicer came with."""

from __future__ import annotations

import importlib
import os
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path

import slicer
from packaging.requirements import Requirement
from slicer.i18n import tr as _

from . import ROOT

SLICERS_OWN = ("numpy", "packaging", "pillow", "pydicom", "requests", "scipy", "SimpleITK", "vtk")


class InstallError(RuntimeError):
    """The packages are not there. The message says what to do."""


def missingPackages(withTorch: bool = True, extras: Sequence[str] = ()) -> list[Requirement]:
    """Read from the packages' metadata, so that none of them is imported."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lines = [*project["dependencies"], *(line for extra in extras for line in project["optional-dependencies"][extra])]
    missing = []
    for requirement in map(Requirement, lines):
        if requirement.name in SLICERS_OWN or (requirement.name == "torch" and not withTorch):
            continue
        version = _installedVersion(requirement.name)
        wanted = requirement.marker is None or requirement.marker.evaluate()
        if wanted and (version is None or not requirement.specifier.contains(version, prereleases=True)):
            missing.append(requirement)
    return missing


def ensurePackages(withTorch: bool = True, extras: Sequence[str] = ()) -> None:
    """Ask once, and install whatever is missing."""
    missing = missingPackages(withTorch, extras)
    if not missing:
        return
    names = ", ".join(requirement.name for requirement in missing)
    question = _("InvTag needs these Python packages: {names}.\n\nDownload and install them now?").format(names=names)
    if any(requirement.name == "torch" for requirement in missing):
        question += " " + _("PyTorch can take several gigabytes and some minutes.")
    if not slicer.util.confirmOkCancelDisplay(question):
        message = _("InvTag cannot do this without {names}. Try again, and choose OK to install them.")
        raise InstallError(message.format(names=names))
    cause = None
    try:
        with slicer.util.WaitCursor(), _slicersPackagesPinned():
            _install(missing)
    except (subprocess.CalledProcessError, OSError, RuntimeError, ImportError) as error:
        cause = error
    importlib.invalidate_caches()
    if stillMissing := missingPackages(withTorch, extras):
        message = _(
            "These packages could not be installed: {names}. Check the internet connection, any proxy, the free disk "
            "space, and that you may write to Slicer's folder. Then restart Slicer and try again. PyTorch can also be "
            'installed from the module "PyTorch Utils" of the PyTorch extension. The Python console has the details.'
        )
        raise InstallError(message.format(names=", ".join(map(str, stillMissing)))) from cause


def _install(requirements: list[Requirement]) -> None:
    torch = next((requirement for requirement in requirements if requirement.name == "torch"), None)
    if torch and hasattr(slicer.modules, "pytorchutils"):
        _installTorchForThisComputer(str(torch.specifier))
        requirements = [requirement for requirement in requirements if requirement is not torch]
    if requirements:
        slicer.util.pip_install([str(requirement) for requirement in requirements])


def _installTorchForThisComputer(versions: str) -> None:
    """The PyTorch extension picks the build that suits the graphics card."""
    import PyTorchUtils

    # Its last step is to import torch, which would then stay in Slicer's memory.
    refusal = _TorchRefusal()
    sys.meta_path.insert(0, refusal)
    try:
        with suppress(ImportError):
            PyTorchUtils.PyTorchUtilsLogic().installTorch(askConfirmation=False, torchVersionRequirement=versions)
    finally:
        sys.meta_path.remove(refusal)


class _TorchRefusal:
    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "torch":
            raise ModuleNotFoundError("InvTag keeps torch out of Slicer while it is installed", name=name)


@contextmanager
def _slicersPackagesPinned() -> Iterator[None]:
    """Through the environment, which also reaches the pip that the PyTorch extension starts."""
    pins = [f"{name}=={version}" for name in SLICERS_OWN if (version := _installedVersion(name))]
    before = os.environ.get("PIP_CONSTRAINT")
    with tempfile.TemporaryDirectory() as folder:
        constraints = Path(folder, "constraints.txt")
        constraints.write_text("\n".join(pins), encoding="ascii")
        # pip splits this variable at spaces, and a URI has none.
        os.environ["PIP_CONSTRAINT"] = f"{before or ''} {constraints.as_uri()}".strip()
        try:
            yield
        finally:
            if before is None:
                del os.environ["PIP_CONSTRAINT"]
            else:
                os.environ["PIP_CONSTRAINT"] = before


def _installedVersion(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None
