"""The settings, Apply and Cancel, and the progress of a run."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import qt
import slicer
from slicer.i18n import tr as _

from InvTagLogic.solver.presets import PRESETS

from .Panel import Panel, showChoices
from .Parameters import NAMED_PRIORS
from .ResultNodes import ResultNodes
from .Run import Run, holdsFinishedRun

_MOST_WARNINGS = 4


class RunPanel(Panel):
    def setup(self) -> None:
        ui = self.ui
        self._run: Run | None = None
        self._firstResult: ResultNodes | None = None
        self._loggedLines = 0
        self._isStarting = self._wantsPriorFile = False
        for widget, signal, handler in (
            (ui.presetBox, "activated(int)", lambda n: self._set(preset=ui.presetBox.itemData(n))),
            (ui.deviceBox, "activated(int)", lambda n: self._set(device=ui.deviceBox.itemData(n))),
            (ui.uncertaintyCheckBox, "toggled(bool)", lambda checked: self._set(uncertainty=checked)),
            (ui.tagSpacingSpinBox, "valueChanged(double)", lambda mm: self._set(tagSpacingMm=mm)),
            (ui.seedSpinBox, "valueChanged(int)", lambda seed: self._set(seed=seed)),
            (ui.priorBox, "activated(int)", self._choosePrior),
            (ui.applyButton, "clicked()", self._apply),
            (ui.previewButton, "clicked()", lambda: self._apply(preset="preview")),
            (ui.takeOverButton, "clicked()", self._takeOver),
            (ui.cancelButton, "clicked()", self.logic.cancel),
        ):
            self.on(widget, signal, handler)
        # A path that is emptied signals only that it is no longer valid.
        for signal in ("currentPathChanged(QString)", "validInputChanged(bool)"):
            self.on(ui.priorPathEdit, signal, lambda _news: self._usePriorFile())
            self.on(ui.outputPathEdit, signal, lambda _news: self._set(outputFolder=ui.outputPathEdit.currentPath))
            self.on(ui.startPathEdit, signal, lambda _news: self._set(startFolder=ui.startPathEdit.currentPath))

    def update(self) -> None:
        ui, settings = self.ui, self.logic.settings
        presets = {"preview": _("Preview (fastest)"), "standard": _("Standard"), "paper": _("As in the paper (slow)")}
        showChoices(ui.presetBox, {name: presets.get(name, name) for name in PRESETS}, settings.preset)
        devices = {"auto": _("Automatic"), "cpu": _("CPU"), "cuda": _("NVIDIA GPU"), "mps": _("Apple GPU")}
        showChoices(
            ui.deviceBox, devices | {settings.device: devices.get(settings.device, settings.device)}, settings.device
        )
        ui.uncertaintyCheckBox.checked = settings.uncertainty
        # Setting a box that already holds the value would move the cursor of someone who is typing in it.
        if ui.tagSpacingSpinBox.value != settings.tagSpacingMm:
            ui.tagSpacingSpinBox.value = settings.tagSpacingMm
        if ui.seedSpinBox.value != settings.seed:
            ui.seedSpinBox.value = settings.seed
        for edit, folder in ((ui.outputPathEdit, settings.outputFolder), (ui.startPathEdit, settings.startFolder)):
            if edit.currentPath != folder:
                edit.currentPath = folder
        isFile = self._wantsPriorFile or settings.prior not in NAMED_PRIORS
        priors = {
            "": _("Automatic"),
            "head": _("Head"),
            "tv": _("Any body (total variation)"),
            "ellipsoids": _("Phantom (ellipsoids)"),
            "medforj": _("MedForj (downloads its weights once)"),
            "file": _("From a file"),
        }
        showChoices(ui.priorBox, priors, "file" if isFile else settings.prior)
        ui.priorPathEdit.visible = isFile
        if isFile and ui.priorPathEdit.currentPath != settings.prior:
            ui.priorPathEdit.currentPath = settings.prior

        isRunning, problem = self.logic.isRunning, self.logic.problem()
        if isFile and not settings.prior:
            problem = problem or _("Choose the file of the prior under Settings.")
        ui.applyButton.enabled = ui.previewButton.enabled = not (problem or isRunning or self._isStarting)
        ui.cancelButton.enabled = isRunning or bool(self.logic.jobs)
        ui.progressBar.visible = isRunning
        ui.problemLabel.text = "" if isRunning else problem or self._describeCost()
        ui.inputsSection.enabled = ui.settingsSection.enabled = not isRunning
        ui.stageLabel.visible = ui.logSection.visible = self._run is not None
        ui.takeOverButton.visible = self._run is not None and self._run.isBlocked and not problem
        ui.workLabel.text = " ".join(f"{label}…" for label in self.logic.jobs)
        ui.workLabel.visible = bool(self.logic.jobs)
        self._showPlanes()

    def forgetRun(self) -> None:
        self._run, self._wantsPriorFile = None, False

    def _set(self, **changes: Any) -> None:
        self.logic.settings = replace(self.logic.settings, **changes)

    def _choosePrior(self, index: int) -> None:
        name = self.ui.priorBox.itemData(index)
        if name == "file":
            self._usePriorFile()
        else:
            self._wantsPriorFile = False
            self._set(prior=name)

    def _usePriorFile(self) -> None:
        self._wantsPriorFile = True
        self._set(prior=self.ui.priorPathEdit.currentPath)

    def _describeCost(self) -> str:
        cost = self.logic.estimateCost()
        message = _("Ready. On a CPU this takes about {duration} and {memory:.1f} GB of memory.")
        return message.format(duration=_duration(cost.seconds), memory=cost.memory_gb)

    def _takeOver(self) -> None:
        if run := self._run:
            self._apply(stopOthers=True, preset=run.settings.preset)

    def _apply(self, **options: Any) -> None:
        if len(folders := self.logic.inputs.foldersOfNoPatient()) > 1:
            question = _("These scans name no patient, and come from several folders:\n{folders}\n\nIs it one person?")
            question = question.format(folders="\n".join(sorted(map(str, folders))[:6]))
            if not slicer.util.confirmOkCancelDisplay(question, textFormat=qt.Qt.PlainText):
                return
        folder = self.logic.settings.outputFolder
        overwrite = bool(folder) and holdsFinishedRun(Path(folder).expanduser())
        question = _("{folder} already holds a result. Replace it when the new one is finished?").format(folder=folder)
        if overwrite and not slicer.util.confirmOkCancelDisplay(question, textFormat=qt.Qt.PlainText):
            return
        # Installing packages keeps the event loop going, and so would let a second click through.
        self._isStarting = True
        self.refresh()
        try:
            self._run = self.logic.start(overwrite=overwrite, onChanged=self._showProgress, **options)
        finally:
            self._isStarting = False
        self._loggedLines, self._firstResult = 0, None
        self.ui.logText.clear()
        self._showProgress(self._run)

    def _showProgress(self, run: Run) -> None:
        ui = self.ui
        ui.progressBar.value = round(100 * run.fraction)
        if lines := run.log[self._loggedLines :]:
            ui.logText.appendPlainText("\n".join(lines))
            self._loggedLines += len(lines)
        ui.stageLabel.text = _describe(run)
        ui.stageLabel.styleSheet = "color: #d62f2f" if run.failure else ""
        self._showPlanes()
        if run.result is not self._firstResult:
            self._firstResult = run.result
            ui.inputsSection.collapsed = ui.settingsSection.collapsed = True
        if not run.isRunning:
            self.refreshAll()

    def _showPlanes(self) -> None:
        """And the warnings of a run that is going or has failed. Those of a finished one are with its result."""
        run, marks = self._run, {"complete": "✓", "failed": "✗"}
        lines = []
        if run and (run.isRunning or run.failure):
            planes = "   ".join(f"{marks.get(status, '○')} {name}" for name, status in run.planes.items())
            lines = list(filter(None, [planes, *run.warnings[-_MOST_WARNINGS:]]))
        self.ui.planesLabel.text = "\n".join(lines)
        self.ui.planesLabel.visible = bool(lines)


def _describe(run: Run) -> str:
    if not run.isRunning:
        return run.error or _("Done. The result is saved in {folder}").format(folder=run.folder)
    details = [run.device] if run.device not in ("", "auto") else []
    if run.secondsLeft is not None:
        details.append(_("about {duration} left").format(duration=_duration(run.secondsLeft)))
    return f"{run.stage} ({', '.join(details)})" if details else run.stage


def _duration(seconds: float) -> str:
    if seconds < 90:
        return _("{seconds} s").format(seconds=round(seconds))
    if seconds < 5400:
        return _("{minutes} min").format(minutes=round(seconds / 60))
    return _("{hours:.1f} h").format(hours=seconds / 3600)
