"""Playing a result, its overlays and its estimates."""

from __future__ import annotations

from pathlib import Path

import qt
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError

from . import Drawings, Following
from .Overlays import overlayLabels
from .Panel import Panel, busy, showChoices, showNode
from .ResultNodes import RESULT, ResultNodes
from .Scans import scansIn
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
            (ui.reportButton, "clicked()", self._openReport),
            (ui.paraViewButton, "clicked()", self._exportParaView),
        ):
            self.on(widget, signal, handler)

    def update(self) -> None:
        ui, result = self.ui, self.logic.result
        showNode(ui.resultSelector, result.node if result else None)
        ui.resultControls.visible = result is not None
        if result and (self._shown is None or self._shown.node is not result.node):
            ui.summaryText.setHtml(summaryHtml(result.info))
        self._shown = result
        self.watch(result.find("Browser") if result else None)
        if result is None:
            return
        views, hasScans = Views(result), result.taggedScan(0) is not None
        showChoices(ui.overlayBox, overlayLabels(result), views.overlay)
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
            with busy():
                self.logic.openResult(folder)

    def _chooseOverlay(self, index: int) -> None:
        with busy():
            self.logic.setOverlay(self.ui.overlayBox.itemData(index))

    def _chooseSeries(self, index: int) -> None:
        with busy():
            Views(self._result).setSeries(index)

    def _showTagLines(self, shown: bool) -> None:
        with busy():
            Views(self._result).setTagLines(shown)

    def _addScans(self) -> None:
        with busy():
            self._result.addScans(scansIn(self.logic.table))
            Views(self._result).arrange()

    def _follow(self, follows: bool) -> None:
        self.logic.followMotion(self.chosen("Drawing"), follows)

    def _carry(self) -> None:
        with busy():
            Views(self._result).showCarried(Drawings.carry(self.chosen("Drawing"), self._result))

    def _openReport(self) -> None:
        self._result.read()
        report = self._result.folder / "report.html"
        if not (report.is_file() and qt.QDesktopServices.openUrl(qt.QUrl.fromLocalFile(str(report)))):
            raise InputError(
                _("{file} could not be opened. Check that it is there, and open it in a web browser.").format(
                    file=report
                )
            )

    def _exportParaView(self) -> None:
        from InvTagLogic.analysis.paraview import export_paraview

        folder = qt.QFileDialog.getExistingDirectory(slicer.util.mainWindow(), _("Folder to export to"))
        if not folder:
            return
        overwrite = any(Path(folder, name).exists() for name in ("strain.pvd", "cine.pvd"))
        if overwrite and not slicer.util.confirmOkCancelDisplay(_("Replace the export that is in this folder?")):
            return
        with busy():
            written = export_paraview(self._result.read(), Path(folder), overwrite)
        slicer.util.infoDisplay(_("Open {file} in ParaView.").format(file=written), textFormat=qt.Qt.PlainText)
