"""What the module can do, apart from its panel."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import slicer
from slicer.i18n import tr as _
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleLogic

from InvTagLogic.core.errors import InputError
from InvTagLogic.core.result import Result
from InvTagLogic.io.result_folder import load_result
from InvTagLogic.solver.cost import Cost, estimate_cost
from InvTagLogic.solver.presets import PRESETS

from . import Following, Overlays, ScanLoading
from .Dependencies import ensurePackages
from .Grouping import tableFromScene
from .Parameters import NAMED_PRIORS, Column, InputTable, Settings
from .ResultNodes import ResultNodes, readFrames
from .Run import Run
from .Scans import Scan, scansIn, studyOf
from .Views import Views


class Logic(ScriptedLoadableModuleLogic):
    """Works without the panel. The table, the settings and the current result are kept in the parameter node."""

    def __init__(self) -> None:
        ScriptedLoadableModuleLogic.__init__(self)
        self._run: Run | None = None

    @property
    def table(self) -> InputTable:
        return InputTable.read(self.getParameterNode())

    @table.setter
    def table(self, table: InputTable) -> None:
        table.write(self.getParameterNode())

    @property
    def settings(self) -> Settings:
        return Settings.read(self.getParameterNode())

    @settings.setter
    def settings(self, settings: Settings) -> None:
        settings.write(self.getParameterNode())

    @property
    def result(self) -> ResultNodes | None:
        node = self.getParameterNode().GetNodeReference("Result")
        return ResultNodes(node) if node else None

    @property
    def isRunning(self) -> bool:
        return self._run is not None and self._run.isRunning

    def setSeries(self, *series: slicer.vtkMRMLSequenceNode | Sequence[slicer.vtkMRMLScalarVolumeNode]) -> None:
        """Each argument is a sequence node, or a list of volume nodes in the order of their frames."""
        columns = [Column(None, list(one)) if isinstance(one, Sequence) else Column(one) for one in series]
        self.table = InputTable(columns or [Column()])

    def fillTable(self) -> str:
        """From the scene, by name and geometry. Returns a sentence on any series that were left out."""
        self.table, note = tableFromScene()
        return note

    def loadFolder(self, folder: str | Path) -> tuple[str, ...]:
        """Load tagged scans in any format that the engine reads, and fill the table. Returns the reader's warnings."""
        ensurePackages(withTorch=False)
        self.table, warnings = ScanLoading.loadFolder(Path(folder).absolute())
        return warnings

    def loadSample(self, sizeMm: int = 96, frames: int = 6) -> None:
        with tempfile.TemporaryDirectory(dir=slicer.app.temporaryPath) as scratch:
            self.table = ScanLoading.loadSample(Path(scratch), sizeMm, frames)

    def problem(self) -> str:
        """What stands in the way of a run, or "" if nothing does."""
        try:
            self._checkedScans(self.settings)
        except InputError as error:
            return str(error)
        return ""

    def estimateCost(self) -> Cost:
        """The time and memory that a run would take on a CPU."""
        return estimate_cost(studyOf(scansIn(self.table)), self.settings.preset)

    def start(self, *, overwrite: bool = False, onChanged: Callable[[Run], None] | None = None, **settings: Any) -> Run:
        """Reconstruct in the background. Keywords stand in for the stored `Settings`, for this run only."""
        chosen = replace(self.settings, **settings)
        scans = self._checkedScans(chosen)
        ensurePackages(extras=chosen.extras)
        if self.isRunning:
            raise InputError(_("A reconstruction is running. Wait for it, or cancel it."))
        self._run = Run(scans, chosen, overwrite, self._load, onChanged)
        return self._run

    def run(self, **options: Any) -> ResultNodes:
        """As `start`, but wait for the result."""
        return self.start(**options).wait()

    def cancel(self) -> None:
        if self._run:
            self._run.cancel()

    def openResult(self, folder: str | Path) -> ResultNodes:
        """Load the folder of an earlier run."""
        result = load_result(folder)
        for _step in readFrames(result):
            pass
        return self._load(result, Path(folder), [])

    def showResult(self, result: ResultNodes | None) -> None:
        self.getParameterNode().SetNodeReferenceID("Result", result.node.GetID() if result else None)
        if result:
            Views(result).arrange()

    def requireResult(self) -> ResultNodes:
        if result := self.result:
            return result
        raise InputError(_("There is no result yet. Run a reconstruction, or open a result."))

    def setOverlay(self, name: str) -> None:
        """One of none, arrows, grid and displacement, or a strain measure such as max_principal."""
        Views(self.requireResult()).setOverlay(name)

    def followMotion(self, node: slicer.vtkMRMLTransformableNode, follows: bool = True) -> None:
        """Make a segmentation, model, markup or label map that was drawn on frame 0 move with the tissue."""
        if follows:
            Following.follow(node, self.requireResult())
        else:
            Following.stopFollowing(node)

    def _checkedScans(self, settings: Settings) -> list[Scan]:
        scans = scansIn(self.table)
        if settings.preset not in PRESETS:
            message = _('There is no preset "{name}". Choose one of: {names}.')
            raise InputError(message.format(name=settings.preset, names=", ".join(PRESETS)))
        if settings.prior not in NAMED_PRIORS and not os.path.isfile(settings.prior):
            raise InputError(
                _("The prior {file} does not exist. Choose it under Advanced.").format(file=settings.prior)
            )
        if settings.startFolder and not os.path.isfile(Path(settings.startFolder, "result.json").expanduser()):
            message = _('{folder} holds no result to start from. Change or empty "Start from" under Advanced.')
            raise InputError(message.format(folder=settings.startFolder))
        return scans

    def _load(self, read: Result, folder: Path, scans: list[Scan]) -> ResultNodes:
        result = ResultNodes.create(read, folder)
        if scans:
            result.addScans(scans)
        # Made now, so that a saved scene has them wherever it is opened.
        Overlays.colourMap(result, "displacement")
        Views(result).setOverlay("arrows")
        self.showResult(result)
        return result
