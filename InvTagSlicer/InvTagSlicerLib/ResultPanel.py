"""Playing a result, its overlays and its estimates."""

from __future__ import annotations

from pathlib import Path

import qt
import slicer
from slicer.i18n import tr as _

from . import Drawings, Following, Loading, Overlays, Patients, Provenance
from .ExamNodes import ExamNodes
from .Panel import Panel, showChoices, showNode
from .ResultNodes import RESULT, ResultNodes
from .Steps import Steps
from .Summary import summaryHtml, verdictHtml
from .Views import Views


class ResultPanel(Panel):
    def setup(self) -> None:
        ui = self.ui
        self._shown: ResultNodes | None = None
        self._browser: slicer.vtkMRMLSequenceBrowserNode | None = None
        self._browserObserver = 0
        ui.resultSelector.addAttribute("vtkMRMLScriptedModuleNode", RESULT, "true")
        self.onNodeChosen(ui.resultSelector, self._chooseResult)
        self.remember(ui.drawingSelector, "Drawing")
        for widget, signal, handler in (
            (ui.openResultButton, "clicked()", self._open),
            (ui.arrangeButton, "clicked()", lambda: Views(self._result).arrange()),
            (ui.overlayBox, "activated(int)", self._chooseOverlay),
            (ui.seriesBox, "activated(int)", self._chooseSeries),
            (ui.tagLinesCheckBox, "toggled(bool)", self._showTagLines),
            (ui.addScansButton, "clicked()", self._addScans),
            (ui.followCheckBox, "toggled(bool)", self._follow),
            (ui.carryButton, "clicked()", self._carry),
        ):
            self.on(widget, signal, handler)

    def update(self) -> None:
        ui, result = self.ui, self.logic.result
        showNode(ui.resultSelector, result.node if result else None)
        ui.resultControls.visible = ui.detailsSection.visible = ui.resultOwnerLabel.visible = result is not None
        if result and (self._shown is None or self._shown.node is not result.node):
            ui.summaryText.setHtml(summaryHtml(result.info))
            ui.resultWarningsLabel.text = "\n".join(result.info["warnings"])
            ui.resultWarningsLabel.visible = bool(result.info["warnings"])
        self._shown = result
        self.watch(result.find("Browser") if result else None)
        if result is None:
            return
        ui.resultOwnerLabel.text = Patients.itemLabel(Patients.ownerItem(result.find("Cine") or result.node))
        views, hasScans = Views(result), result.taggedScan(0) is not None
        showChoices(ui.overlayBox, Overlays.overlayLabels(result), views.overlay)
        series = {str(n): _("Series {series}").format(series=n + 1) for n in range(len(result.info["series"]))}
        showChoices(ui.seriesBox, series, str(views.series))
        ui.seriesBox.visible = ui.tagLinesCheckBox.visible = hasScans
        ui.addScansButton.visible = not hasScans
        ui.tagLinesCheckBox.checked = views.showsTagLines
        drawing = self.chosen("Drawing")
        ui.followCheckBox.enabled = ui.carryButton.enabled = drawing is not None
        ui.followCheckBox.checked = drawing is not None and Following.isFollowing(drawing, result)
        self._showVerdict()

    def watch(self, browser: slicer.vtkMRMLSequenceBrowserNode | None) -> None:
        if browser is self._browser:
            return
        if self._browser:
            self._browser.RemoveObserver(self._browserObserver)
        self._browser = browser
        if browser:
            self._browserObserver = browser.AddObserver("ModifiedEvent", self._showVerdict)
        self.ui.playWidget.setMRMLSequenceBrowserNode(browser)
        self.ui.seekWidget.setMRMLSequenceBrowserNode(browser)

    @property
    def _result(self) -> ResultNodes:
        return self.logic.requireResult()

    def _showVerdict(self, *_event: object) -> None:
        frame = self._browser.GetSelectedItemNumber() if self._browser else -1
        verdict = verdictHtml(self._shown.info, frame) if self._shown else ""
        text = _("Check of frame {frame}: {verdict}").format(frame=frame, verdict=verdict)
        self.ui.verdictLabel.text = text if verdict else ""

    def _chooseResult(self, node: slicer.vtkMRMLScriptedModuleNode | None) -> None:
        self.logic.showResult(ResultNodes(node) if node else None)

    def _open(self) -> None:
        start = str(Path(slicer.app.defaultScenePath, "InvTag"))
        if folder := qt.QFileDialog.getExistingDirectory(slicer.util.mainWindow(), _("Result folder"), start):
            self.work(_("Loading the result"), self.logic.openingResult(Path(folder)))

    def _chooseOverlay(self, index: int) -> None:
        result, name = self._result, self.ui.overlayBox.itemData(index)

        def steps() -> Steps[None]:
            yield from Overlays.make.steps(result, name)
            if self._isShown(result):
                Views(result).setOverlay(name)

        self.work(_("Drawing the overlay"), steps())

    def _chooseSeries(self, index: int) -> None:
        self._showScan(index, Views(self._result).showsTagLines)

    def _showTagLines(self, shown: bool) -> None:
        self._showScan(Views(self._result).series, shown)

    def _showScan(self, series: int, withLines: bool) -> None:
        result, views = self._result, Views(self._result)

        def steps() -> Steps[None]:
            if withLines:
                yield from Overlays.tagLines.steps(result, series, result.taggedScan(series))
            if self._isShown(result):
                if series != views.series:
                    views.setSeries(series)
                views.setTagLines(withLines)

        self.work(_("Drawing the tagged scan"), steps())

    def _addScans(self) -> None:
        result, scans = self._result, self.logic.inputs.forRun()
        if scans.studyUID and Provenance.findStudy(result.folder, []) is None:
            question = _("A result does not name its patient. Was this one made from {study}?")
            study = self.logic.inputs.label
            if not slicer.util.confirmOkCancelDisplay(question.format(study=study), textFormat=qt.Qt.PlainText):
                return

        def steps() -> Steps[None]:
            yield from Loading.addScans(ExamNodes.of(result), scans)
            if self._isShown(result):
                Views(result).arrange()

        self.work(_("Loading the scans"), steps())

    def _follow(self, follows: bool) -> None:
        self.logic.followMotion(self.chosen("Drawing"), follows)

    def _carry(self) -> None:
        result, drawing = self._result, self.chosen("Drawing")

        def steps() -> Steps[None]:
            carried = yield from Drawings.carry.steps(drawing, result)
            if self._isShown(result):
                Views.showCarried(carried)

        self.work(_("Copying to each frame"), steps())

    def _isShown(self, result: ResultNodes) -> bool:
        """The user may have gone on to another while work was under way."""
        return (current := self.logic.result) is not None and current.node is result.node
