"""The report, the movie, and the exports as DICOM and for ParaView."""

from __future__ import annotations

from itertools import count
from pathlib import Path

import qt
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError

from . import Heart
from .Dependencies import ensurePackages
from .ExamNodes import ExamNodes
from .Panel import Panel
from .ResultNodes import ResultNodes
from .Steps import Steps, inThread


class SharePanel(Panel):
    def setup(self) -> None:
        self.on(self.ui.reportButton, "clicked()", lambda: self.work(_("Opening the report"), self._openReport()))
        self.on(self.ui.movieButton, "clicked()", self._saveMovie)
        self.on(self.ui.dicomButton, "clicked()", self._exportDicom)
        self.on(self.ui.paraViewButton, "clicked()", self._exportParaView)

    def update(self) -> None:
        for button in (self.ui.reportButton, self.ui.movieButton, self.ui.dicomButton):
            button.enabled = not self.logic.isRunning

    @property
    def _exam(self) -> ExamNodes:
        return ExamNodes.of(self.logic.requireResult())

    def _openReport(self) -> Steps[None]:
        exam, report = self._exam, self._exam.folder / "report.html"
        yield from self.logic.requireResult().reading()
        yield from Heart.measureIfEdited(exam)
        if not (report.is_file() and qt.QDesktopServices.openUrl(qt.QUrl.fromLocalFile(str(report)))):
            message = _("{file} could not be opened. Check that it is there, and open it in a web browser.")
            raise InputError(message.format(file=report))

    def _saveMovie(self) -> None:
        start = str(Path(slicer.app.defaultScenePath, "movie.gif"))
        kinds = _("Movies (*.gif *.mp4)")
        if path := qt.QFileDialog.getSaveFileName(slicer.util.mainWindow(), _("Save the movie"), start, kinds):
            # The dialog has asked about replacing the name that was typed, and about no other.
            isWhole = bool(Path(path).suffix)
            self._export(_("Saving the movie"), "movie", Path(path if isWhole else f"{path}.gif"), isWhole)

    def _exportDicom(self) -> None:
        Heart.requireDicom(self._exam)
        if folder := qt.QFileDialog.getExistingDirectory(slicer.util.mainWindow(), _("Folder to export to")):
            # A new folder each time, so that no export is mixed with another.
            names = (Path(folder, "InvTag-DICOM" + f"-{n}" * (n > 1)) for n in count(1))
            self._export(_("Exporting DICOM"), "dicom", next(name for name in names if not name.exists()), False)

    def _export(self, label: str, kind: str, out: Path, overwrite: bool) -> None:
        def steps(exam: ExamNodes) -> Steps[None]:
            yield from Heart.export(exam, kind, out, overwrite)
            slicer.util.infoDisplay(_("Saved as {file}").format(file=out), textFormat=qt.Qt.PlainText)

        ensurePackages()
        self.work(label, steps(self._exam))

    def _exportParaView(self) -> None:
        from InvTagLogic.analysis.paraview import export_paraview

        folder = qt.QFileDialog.getExistingDirectory(slicer.util.mainWindow(), _("Folder to export to"))
        if not folder:
            return
        overwrite = any(Path(folder, name).exists() for name in ("strain.pvd", "cine.pvd"))
        if overwrite and not slicer.util.confirmOkCancelDisplay(_("Replace the export that is in this folder?")):
            return

        def steps(result: ResultNodes) -> Steps[None]:
            written = yield from inThread(export_paraview, (yield from result.reading()), Path(folder), overwrite)
            slicer.util.infoDisplay(_("Open {file} in ParaView.").format(file=written), textFormat=qt.Qt.PlainText)

        self.work(_("Exporting for ParaView"), steps(self.logic.requireResult()))
