"""What the module can do, apart from its panel."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import slicer
from slicer.i18n import tr as _
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleLogic

from InvTagLogic.core.errors import InputError
from InvTagLogic.solver.cost import Cost, estimate_cost
from InvTagLogic.solver.presets import PRESETS

from . import Engine, Following, Heart, Patients, ScanLoading
from .Dependencies import ensurePackages
from .ExamNodes import ExamNodes
from .Inputs import Inputs
from .Loading import Loader
from .Parameters import NAMED_PRIORS, Column, InputTable, Settings
from .ResultNodes import ResultNodes
from .Run import Run
from .Steps import Job, RunError, Steps, finish
from .Views import Views, showAlone


class Logic(ScriptedLoadableModuleLogic):
    """Works without the panel. The input, the settings and the current result are kept in the parameter node."""

    def __init__(self) -> None:
        ScriptedLoadableModuleLogic.__init__(self)
        self.inputs = Inputs(self.getParameterNode, self._leaveOtherOwners)
        self.jobs: dict[str, Job] = {}
        """Work beside a run that has not ended, by what the panel calls it."""
        self._run: Run | None = None

    @property
    def table(self) -> InputTable:
        return InputTable.read(self.getParameterNode())

    @table.setter
    def table(self, table: InputTable) -> None:
        self.inputs.setTable(table)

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
    def exam(self) -> ExamNodes | None:
        """That of the current result."""
        return ExamNodes.of(result) if (result := self.result) else None

    @property
    def isRunning(self) -> bool:
        return self._run is not None and self._run.isRunning

    def chooseStudy(self, studyUID: str) -> None:
        """From Slicer's DICOM database."""
        ensurePackages(withTorch=False)
        finish(self.inputs.chooseStudy(studyUID))

    def chooseFolder(self, folder: str | Path) -> None:
        """Scans in any format that the engine reads, of one plane or of a whole exam. No node is made of them."""
        ensurePackages(withTorch=False)
        finish(self.inputs.chooseFolder(Path(folder)))

    def chooseFromScene(self) -> None:
        """The files behind the scene's scans or, where there are none, the scans themselves in the table."""
        ensurePackages(withTorch=False)
        finish(self.inputs.chooseFromScene())

    def setSeries(self, *series: slicer.vtkMRMLSequenceNode | Sequence[slicer.vtkMRMLScalarVolumeNode]) -> None:
        """Each argument is a sequence node, or a list of volume nodes in the order of their frames."""
        columns = [Column(None, list(one)) if isinstance(one, Sequence) else Column(one) for one in series]
        self.table = InputTable(columns or [Column()])

    def fillTable(self) -> str:
        """From one patient's scans in the scene. Returns a sentence on any series that were left out."""
        finish(self.inputs.chooseFromScene(traceFiles=False))
        return self.inputs.note

    def loadFolder(self, folder: str | Path) -> tuple[str, ...]:
        """Load tagged scans in any format that the engine reads, and fill the table. Returns the reader's warnings."""
        ensurePackages(withTorch=False)
        self.table, warnings = ScanLoading.loadFolder(Path(folder).absolute())
        return warnings

    def loadSample(self, sizeMm: int = 96, frames: int = 6) -> None:
        finish(self.loadingSample(sizeMm, frames))

    def loadingSample(self, sizeMm: int = 96, frames: int = 6) -> Steps[None]:
        with Engine.scratchFolder() as scratch:
            self.table = yield from ScanLoading.loadingSample(scratch, sizeMm, frames)

    def problem(self) -> str:
        """What stands in the way of a run, or "" if nothing does."""
        try:
            self.inputs.forRun()
            self.inputs.regionMm()
            _check(self.settings)
        except InputError as error:
            return str(error)
        return ""

    def estimateCost(self) -> Cost:
        """The time and memory that a run would take on a CPU."""
        costs = [estimate_cost(study, self.settings.preset) for study in self.inputs.studies()]
        return Cost(sum(cost.seconds for cost in costs), max((cost.memory_gb for cost in costs), default=0.0))

    def start(
        self,
        *,
        overwrite: bool = False,
        onChanged: Callable[[Run], None] | None = None,
        stopOthers: bool = False,
        **settings: Any,
    ) -> Run:
        """Reconstruct in the background. Keywords stand in for the stored `Settings`, for this run only.

        `stopOthers` first ends any other reconstruction into the same folder.
        """
        chosen = replace(self.settings, **settings)
        if self.inputs.isUnread:
            finish(self.inputs.readAgain())
        scans, regionMm = self.inputs.forRun(), self.inputs.regionMm()
        _check(chosen)
        ensurePackages(extras=chosen.extras)
        if self.isRunning:
            raise InputError(_("A reconstruction is running. Wait for it, or cancel it."))
        self._run = Run(scans, chosen, overwrite, None, onChanged, regionMm, stopOthers, self.showResult)
        return self._run

    def run(self, **options: Any) -> ResultNodes:
        """As `start`, but wait for the result."""
        return self.start(**options).wait()

    def cancel(self) -> None:
        for job in filter(None, [self._run, *self.jobs.values()]):
            job.cancel()

    def openResult(self, folder: str | Path) -> ResultNodes:
        """Load the folder of an earlier run. Of an exam, all planes are loaded and the first is returned."""
        return finish(self.openingResult(Path(folder)))

    def openingResult(self, folder: Path) -> Steps[ResultNodes]:
        folder = folder.absolute()
        loader = Loader(folder.parent if folder.name in ("result.json", "exam.json") else folder, None, self.showResult)
        yield from loader.loadAll()
        return next(iter(loader.results.values()))

    def measureHeart(self) -> dict[str, Any]:
        """Of the current result's exam, with its walls as they now are. Returns the contents of heart.json."""
        exam = ExamNodes.of(self.requireResult())
        ensurePackages()
        finish(Heart.measure(exam))
        if exam.heart is None:
            raise RunError(exam.heartProblem)
        return exam.heart

    def showResult(self, result: ResultNodes | None) -> None:
        self.getParameterNode().SetNodeReferenceID("Result", result.node.GetID() if result else None)
        if result:
            Views(result).arrange()

    def requireResult(self) -> ResultNodes:
        if result := self.result:
            return result
        raise InputError(_("There is no result yet. Run a reconstruction, or open a result."))

    def setOverlay(self, name: str) -> None:
        """One of none, arrows, grid, displacement, confidence and wall, or a strain measure such as max_principal."""
        Views(self.requireResult()).setOverlay(name)

    def followMotion(self, node: slicer.vtkMRMLTransformableNode, follows: bool = True) -> None:
        """Make a segmentation, model, markup or label map that was drawn on frame 0 move with the tissue."""
        if follows:
            Following.follow(node, self.requireResult())
        else:
            Following.stopFollowing(node)

    def _leaveOtherOwners(self, owner: int) -> None:
        """So that one patient's numbers never stand under another's scans."""
        cine = result.find("Cine") if (result := self.result) else None
        if cine and Patients.ownerItem(cine) not in (0, owner):
            self.showResult(None)
            showAlone(None)


def _check(settings: Settings) -> None:
    if settings.preset not in PRESETS:
        message = _('There is no preset "{name}". Choose one of: {names}.')
        raise InputError(message.format(name=settings.preset, names=", ".join(PRESETS)))
    if settings.prior not in NAMED_PRIORS and not os.path.isfile(settings.prior):
        raise InputError(_("The prior {file} does not exist. Choose it under Settings.").format(file=settings.prior))
    start = Path(settings.startFolder).expanduser()
    if settings.startFolder and not any((start / name).is_file() for name in ("result.json", "exam.json")):
        message = _('{folder} holds no result to start from. Change or empty "Start from" under Settings.')
        raise InputError(message.format(folder=settings.startFolder))
