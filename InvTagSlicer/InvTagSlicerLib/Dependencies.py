"""Find what is missing, ask once, and install it. Nothing that Slicer has is replaced, and torch stays out of it."""

from __future__ import annotations

import time
from collections.abc import Sequence

import qt
import slicer
from packaging.requirements import Requirement
from slicer.i18n import tr as _

from InvTagLogic.hardware import cards, packages

from .Installation import Installation, suitedBuild
from .WorkerPython import Choice, InstallError, Python, describe

SLICERS_OWN = ("numpy", "packaging", "pillow", "pydicom", "requests", "scipy", "SimpleITK", "vtk")
_OPTIONAL = {"medforj": "monai", "paraview": "vtk"}
_offeredBuilds: set[str] = set()


def missingInSlicer() -> list[Requirement]:
    wanted = [one for one in packages.requirements() if one.name not in (*SLICERS_OWN, "torch")]
    return packages.unmet(wanted, packages.installed(names=[one.name for one in wanted]))


def missingInWorker(python: Python, extras: Sequence[str] = ()) -> list[Requirement]:
    wanted = workerRequirements(python, extras)
    versions = packages.installed(python.workerPaths, [one.name for one in wanted])
    if packages.clash(versions, python.system["sys_platform"]):
        del versions["torch"]
    if not python.executable and not python.ownFolder.is_dir():  # those that Slicer builds may lack pip's records
        wanted = [one for one in wanted if one.name not in SLICERS_OWN or one.name.lower() in versions]
    return packages.unmet(wanted, versions)


def missingPackages(withTorch: bool = True, extras: Sequence[str] = ()) -> list[Requirement]:
    """Read from the packages' metadata, so that none of them is imported."""
    inWorker = missingInWorker(describe(Choice.read().executable), extras) if withTorch else []
    return list({one.name: one for one in [*missingInSlicer(), *inWorker]}.values())


def workerRequirements(python: Python, extras: Sequence[str] = ()) -> list[Requirement]:
    """Slicer's Python keeps Slicer's VTK, whose libraries are on its path."""
    return [one for one in packages.requirements(extras, python.system) if python.executable or one.name != "vtk"]


def renewedRequirements(python: Python, extras: Sequence[str] = ()) -> list[Requirement]:
    """For a new set of own packages, which keeps the extras of the old one."""
    present = packages.installed([str(python.ownFolder)], list(_OPTIONAL.values()))
    return workerRequirements(python, [*extras, *(extra for extra, name in _OPTIONAL.items() if name in present)])


def betterBuild(python: Python, choice: Choice) -> str | None:
    """The CUDA build to install, if there is a card that the present torch cannot use."""
    present, usable = python.torchBuild(), [build for card in cards.nvidia_cards() for build in card.builds]
    isUseless = present in ("cpu", *cards.CUDA_BUILDS) and present not in usable
    return suitedBuild(python) if usable and isUseless and not choice.build else None


def ensurePackages(withTorch: bool = True, extras: Sequence[str] = ()) -> None:
    """For the module's own side and, `withTorch`, for the engine. Slicer's event loop runs on while it installs."""
    choice = Choice.read()
    python = describe(choice.executable if withTorch else "")
    forSlicer, forWorker = missingInSlicer(), missingInWorker(python, extras) if withTorch else []
    if not python.executable and not python.ownFolder.is_dir():
        forWorker = [one for one in forWorker if one not in forSlicer]
    if forSlicer or forWorker:
        _askToInstall([*forSlicer, *forWorker], python if forWorker else None)
    elif not (withTorch and _wantsBetterBuild(python, choice)):
        return
    renewed = renewedRequirements(python, extras) if forWorker or not forSlicer else []
    _waitFor(Installation(forSlicer, renewed, python, choice.build))
    if stillMissing := missingPackages(withTorch, extras):
        message = _("These packages were installed, but cannot be found: {names}. Restart Slicer and try again.")
        raise InstallError(message.format(names=", ".join(map(str, stillMissing))))


def _askToInstall(missing: list[Requirement], python: Python | None) -> None:
    names = ", ".join(dict.fromkeys(one.name for one in missing))
    question = _("InvTag needs these Python packages: {names}.\n\nDownload and install them now?").format(names=names)
    if python:
        size = _("The engine gets packages of its own, in {folder}. They can take several gigabytes and some minutes.")
        question += " " + size.format(folder=python.ownFolder)
    if not slicer.util.confirmOkCancelDisplay(question, textFormat=qt.Qt.PlainText):
        message = _("InvTag cannot do this without {names}. Try again, and choose OK to install them.")
        raise InstallError(message.format(names=names))


def _wantsBetterBuild(python: Python, choice: Choice) -> bool:
    """Asked once while Slicer runs."""
    build = betterBuild(python, choice)
    if build is None or build in _offeredBuilds:
        return False
    _offeredBuilds.add(build)
    question = _(
        "The {card} cannot be used, because the installed build of PyTorch ({present}) does not run on it.\n\n"
        "Install the {build} build for InvTag now? It takes several gigabytes. Cancel goes on with the CPU."
    ).format(card=cards.nvidia_cards()[0].name, present=python.torchBuild(), build=build)
    return slicer.util.confirmOkCancelDisplay(question, textFormat=qt.Qt.PlainText)


def _waitFor(installation: Installation) -> None:
    dialog = qt.QProgressDialog(slicer.util.mainWindow())
    dialog.windowTitle = _("Installing InvTag's packages")
    dialog.modal, dialog.autoClose, dialog.autoReset, dialog.minimumWidth = True, False, False, 480
    dialog.show()
    try:
        while installation.isRunning and not dialog.wasCanceled:
            dialog.labelText = installation.stage
            dialog.maximum = 0 if installation.fraction is None else 100
            dialog.value = round(100 * (installation.fraction or 0))
            slicer.app.processEvents()
            time.sleep(0.01)
    finally:
        installation.cancel()
        dialog.close()
        dialog.deleteLater()
    if installation.wasCancelled:
        raise InstallError(_("The installation was cancelled."))
    if installation.failure:
        raise installation.failure
