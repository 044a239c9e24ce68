"""InvTag in 3D Slicer: a sharp, tag-free cine and its motion from tagged MRI."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import qt
import slicer
from slicer.i18n import tr as _
from slicer.i18n import translate
from slicer.ScriptedLoadableModule import (
    ScriptedLoadableModule,
    ScriptedLoadableModuleTest,
    ScriptedLoadableModuleWidget,
)

# isort: off
# Comes first, because in a clone it puts InvTagLogic on the path.
from InvTagSlicerLib import ROOT, ScanLoading

# isort: on
from InvTagSlicerLib.CurvesPanel import CurvesPanel
from InvTagSlicerLib.ExamNodes import ExamNodes
from InvTagSlicerLib.HeartPanel import HeartPanel
from InvTagSlicerLib.InputPanel import InputPanel
from InvTagSlicerLib.Logic import Logic
from InvTagSlicerLib.ResultPanel import ResultPanel
from InvTagSlicerLib.RunPanel import RunPanel
from InvTagSlicerLib.SelfTest import trackingErrorsMm, trueHeart
from InvTagSlicerLib.SetupPanel import SetupPanel
from InvTagSlicerLib.SharePanel import SharePanel
from InvTagSlicerLib.TablePanel import TablePanel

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
            "<p>Choose a study, a folder or a sample. Check the ticked series, and press <b>Apply</b>. "
            "When the run ends, read the heart's numbers, press play and choose an overlay.</p>"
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


class InvTagSlicerLogic(Logic):
    """Slicer finds the logic, and names its parameter node, by this class's name."""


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
        self._setup = SetupPanel(self.ui, self.logic, self._refresh)
        self._panels.append(self._setup)
        self._panels += [kind(self.ui, self.logic, self._refresh) for kind in (TablePanel, HeartPanel, SharePanel)]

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
        self._inputs.enter()
        self._refresh()

    def cleanup(self) -> None:
        self.logic.cancel()
        self._setup.cancel()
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
        self.ui.inputsSection.collapsed = False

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
        self.test_measuresAHeart()
        self.setUp()
        self.test_tracksTheSample()

    def test_measuresAHeart(self) -> None:
        self.delayDisplay(_("Measuring a simulated heart"))
        logic = InvTagSlicerLogic()
        folder = Path(slicer.app.temporaryPath, "InvTagSelfTestHeart")
        logic.chooseFolder(ScanLoading.writeSampleHeart(folder, planes=["sa_mid"]))
        exam = ExamNodes.of(logic.run(outputFolder=str(folder / "result"), overwrite=True))
        self.assertTrue(exam.heart and exam.bullseye, exam.heartProblem)
        measured, truth = (exam.heart or {})["gcs_percent"], trueHeart(folder)["gcs_percent"]
        self.assertAlmostEqual(measured, truth, delta=3.0)
        message = _("Passed: circumferential strain is {measured:.1f}%, and truly {truth:.1f}%")
        self.delayDisplay(message.format(measured=measured, truth=truth))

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
