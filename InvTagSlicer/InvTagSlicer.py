"""InvTag in 3D Slicer: a sharp, tag-free cine and its motion from tagged MRI."""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import qt
import slicer
from slicer.i18n import tr as _
from slicer.i18n import translate
from slicer.ScriptedLoadableModule import (
    ScriptedLoadableModule,
    ScriptedLoadableModuleLogic,
    ScriptedLoadableModuleTest,
    ScriptedLoadableModuleWidget,
)

# isort: off
# Comes first, because in a clone it puts InvTagLogic on the path.
from InvTagSlicerLib import ROOT, Following, Overlays, ScanLoading

# isort: on
from InvTagSlicerLib.CurvesPanel import CurvesPanel
from InvTagSlicerLib.Dependencies import ensurePackages
from InvTagSlicerLib.Grouping import tableFromScene
from InvTagSlicerLib.InputPanel import InputPanel
from InvTagSlicerLib.Parameters import NAMED_PRIORS, Column, InputTable, Settings
from InvTagSlicerLib.ResultNodes import ResultNodes, readFrames
from InvTagSlicerLib.ResultPanel import ResultPanel
from InvTagSlicerLib.Run import Run
from InvTagSlicerLib.RunPanel import RunPanel
from InvTagSlicerLib.Scans import Scan, scansIn, studyOf
from InvTagSlicerLib.SelfTest import trackingErrorsMm
from InvTagSlicerLib.Views import Views

from InvTagLogic.core.errors import InputError
from InvTagLogic.core.result import Result
from InvTagLogic.io.result_folder import load_result
from InvTagLogic.solver.cost import Cost, estimate_cost
from InvTagLogic.solver.presets import PRESETS

_ICON = str(ROOT / "Resources/Icons/InvTagSlicer.png")


class InvTagSlicer(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        ScriptedLoadableModule.__init__(self, parent)
        parent.title = _("InvTag")
        parent.categories = [translate("qSlicerAbstractCoreModule", "Quantification")]
        parent.dependencies = ["Colors", "Markups", "Segmentations", "Sequences", "Transforms", "Volumes"]
        parent.contributors = [_("The InvTag contributors")]
        parent.icon = qt.QIcon(_ICON)
        parent.helpText = _(
            "<p>Turns tagged MRI into a sharp, tag-free cine with its motion and strain.</p>"
            "<p>Load your scans, or press <b>Load sample</b>. Check that each column of the table is one series and "
            "each row one frame, and press <b>Apply</b>. When the run ends, press play and choose an overlay.</p>"
            "<p>This is research software, not a medical device.</p>"
        )
        parent.acknowledgementText = _(
            'Based on the method of Bian et al., "Solving a Nonlinear Blind Inverse Problem for Tagged MRI with '
            'Physics and Deep Generative Priors". The sample and the prior are made from openly shared head scans, '
            "which the README credits."
        )
        slicer.app.connect("startupCompleted()", _registerSample)


def _registerSample() -> None:
    if hasattr(slicer.modules, "sampledata"):
        import SampleData

        # Sample Data insists on a URI and a file name, though nothing is downloaded.
        SampleData.SampleDataLogic.registerCustomSampleDataSource(
            category="InvTag",
            sampleName="TaggedHead",
            uris="",
            thumbnailFileName=str(ROOT / "Resources/Icons/TaggedHead.png"),
            customDownloader=lambda _source: InvTagSlicerLogic().loadSample(),
        )


class InvTagSlicerLogic(ScriptedLoadableModuleLogic):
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


class InvTagSlicerWidget(ScriptedLoadableModuleWidget):
    def resourcePath(self, filename: str) -> str:
        return str(ROOT / "Resources" / filename)

    def setup(self) -> None:
        ScriptedLoadableModuleWidget.setup(self)
        form = slicer.util.loadUI(self.resourcePath("UI/InvTagSlicer.ui"))
        self.layout.addWidget(form)
        self.ui = slicer.util.childWidgetVariables(form)
        self.logic = InvTagSlicerLogic()
        self._inputs = InputPanel(self.ui, self.logic, self._refresh)
        self._running = RunPanel(self.ui, self.logic, self._refresh)
        self._viewing = ResultPanel(self.ui, self.logic, self._refresh)
        self._panels = [self._inputs, self._running, self._viewing, CurvesPanel(self.ui, self.logic, self._refresh)]

        # The scene's events come in bursts, and some in the middle of a change, so the panel follows afterwards.
        self._refreshTimer = qt.QTimer()
        self._refreshTimer.setSingleShot(True)
        self._refreshTimer.connect("timeout()", self._refresh)
        self._observers = slicer.util.VTKObservationMixin()
        for event in (slicer.vtkMRMLScene.NodeRemovedEvent, slicer.vtkMRMLScene.EndBatchProcessEvent):
            self._observers.addObserver(slicer.mrmlScene, event, self._refreshSoon)
        self._observers.addObserver(slicer.mrmlScene, slicer.vtkMRMLScene.EndCloseEvent, self._onSceneClosed)
        self._refresh()

    def enter(self) -> None:
        self._inputs.fillIfEmpty()
        self._refresh()

    def cleanup(self) -> None:
        self.logic.cancel()
        self._observers.removeObservers()
        self._refreshTimer.stop()
        self._viewing.watch(None)

    def onReload(self) -> None:
        # Slicer reloads this file only.
        for name in [name for name in sys.modules if name.partition(".")[0] in ("InvTagSlicerLib", "InvTagLogic")]:
            del sys.modules[name]
        ScriptedLoadableModuleWidget.onReload(self)

    def _onSceneClosed(self, *_event: object) -> None:
        self._running.forgetRun()
        self.ui.inputsSection.collapsed = self.ui.settingsSection.collapsed = False

    def _refreshSoon(self, *_event: object) -> None:
        self._refreshTimer.start(0)

    def _refresh(self) -> None:
        if slicer.mrmlScene.IsBatchProcessing():
            return
        parameters = self.logic.getParameterNode()
        if not self._observers.hasObserver(parameters, "ModifiedEvent", self._refreshSoon):
            self._observers.addObserver(parameters, "ModifiedEvent", self._refreshSoon)
        for panel in self._panels:
            panel.refresh()
        self._refreshTimer.stop()


class InvTagSlicerTest(ScriptedLoadableModuleTest):
    def setUp(self) -> None:
        slicer.mrmlScene.Clear()

    def runTest(self, **_options: Any) -> None:
        self.setUp()
        self.test_tracksTheSample()

    def test_tracksTheSample(self) -> None:
        self.delayDisplay(_("Reconstructing a small sample"))
        logic = InvTagSlicerLogic()
        folder = Path(slicer.app.temporaryPath, "InvTagSelfTest")
        logic.table = ScanLoading.loadSample(folder, sizeMm=48, frames=4)
        result = logic.run(preset="preview", outputFolder=str(folder / "result"), overwrite=True)
        errorsMm, motionMm = trackingErrorsMm(result, folder)
        self.assertGreater(motionMm.mean(), 1.0)
        self.assertLess(errorsMm.mean(), 0.5)
        self.delayDisplay(_("Passed: the mean tracking error is {mm:.2f} mm").format(mm=errorsMm.mean()))
