"""The engine's Python and packages, and the check of this computer."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path

import qt
import slicer
from slicer.i18n import tr as _

from InvTagLogic.hardware import cards

from . import ROOT
from .Dependencies import betterBuild, missingInSlicer, missingInWorker, renewedRequirements
from .Installation import Installation
from .Panel import Panel, showChoices
from .Steps import Job, Steps
from .Worker import Worker
from .WorkerPython import Choice, InstallError, describe


class SetupPanel(Panel):
    def setup(self) -> None:
        form = slicer.util.loadUI(str(ROOT / "Resources/UI/Setup.ui"))
        qt.QVBoxLayout(self.ui.setupSection).addWidget(form)
        ui = slicer.util.childWidgetVariables(form)
        vars(self.ui).update(vars(ui))
        self._job: Job | None = None
        self._report: list[str] = []
        for widget, signal, handler in (
            (self.ui.setupSection, "contentsCollapsed(bool)", self._showStatus),
            (ui.pythonBox, "activated(int)", self._choosePython),
            (ui.buildBox, "activated(int)", lambda n: self._set(build=ui.buildBox.itemData(n))),
            (ui.installButton, "clicked()", self._install),
            (ui.doctorButton, "clicked()", self._examine),
            (ui.stopSetupButton, "clicked()", self.cancel),
            (ui.copyReportButton, "clicked()", lambda: qt.QApplication.clipboard().setText(ui.reportText.plainText)),
        ):
            self.on(widget, signal, handler)

    def update(self) -> None:
        ui, choice = self.ui, Choice.read()
        pythons = {"": _("Slicer's own")} | ({choice.executable: choice.executable} if choice.executable else {})
        showChoices(ui.pythonBox, pythons | {"?": _("Another...")}, choice.executable)
        builds = {"": _("To suit the graphics card"), "pypi": _("pip's default"), "cpu": _("CPU only")}
        builds |= {name: f"CUDA {name[2:-1]}.{name[-1]}" for name in sorted(cards.CUDA_BUILDS, reverse=True)}
        showChoices(ui.buildBox, builds, choice.build)
        isBusy = self._job is not None and self._job.isRunning
        for widget in (ui.pythonBox, ui.buildBox, ui.installButton, ui.doctorButton):
            widget.enabled = not (isBusy or self.logic.isRunning)
        ui.setupProgressBar.visible = ui.stopSetupButton.visible = isBusy
        ui.reportText.visible = ui.copyReportButton.visible = self._job is not None

    def cancel(self) -> None:
        if self._job:
            self._job.cancel()

    def _set(self, **changes: str) -> None:
        replace(Choice.read(), **changes).write()
        self._showStatus()

    def _choosePython(self, index: int) -> None:
        executable = self.ui.pythonBox.itemData(index)
        if executable == "?":
            executable = qt.QFileDialog.getOpenFileName(self.ui.pythonBox, _("Choose the program of a Python"))
            if not executable:
                return
        describe(executable)  # refuses what cannot serve
        self._set(executable=executable)

    def _showStatus(self, isCollapsed: bool = False) -> None:
        if not isCollapsed:
            try:
                self.ui.setupLabel.text = _status(Choice.read())
            except InstallError as error:
                self.ui.setupLabel.text = str(error)

    def _install(self) -> None:
        choice = Choice.read()
        python = describe(choice.executable)
        question = _("Install the engine's packages in {folder}? They can take several gigabytes and some minutes.")
        if slicer.util.confirmOkCancelDisplay(question.format(folder=python.ownFolder), textFormat=qt.Qt.PlainText):
            job = Installation(missingInSlicer(), renewedRequirements(python), python, choice.build, self._showJob)
            self._job, self._report = job, job.log

    def _examine(self) -> None:
        describe(Choice.read().executable)
        self._report = [f"3D Slicer {slicer.app.applicationVersion}"]
        self.ui.setupLabel.text = _("Checking this computer")
        self._job = Job(self._doctor(), self._showJob)

    def _doctor(self) -> Steps[None]:
        with tempfile.TemporaryDirectory(dir=slicer.app.temporaryPath, ignore_cleanup_errors=True) as scratch:
            worker, exitCode = Worker(["doctor", f"--device={self.logic.settings.device}"], Path(scratch)), None
            try:
                while exitCode is None:
                    yield 50
                    lines, _log, exitCode = worker.poll()  # the log may name folders, and so people
                    self._report += lines
            finally:
                worker.stop()
        if not any(line.startswith(("Problems", "No problem")) for line in self._report):
            self._report.append(_("The check stopped (exit code {code}). Press Install.").format(code=exitCode))

    def _showJob(self, job: Job) -> None:
        ui, text = self.ui, "\n".join(self._report)
        if ui.reportText.plainText != text:
            ui.reportText.plainText = text
            ui.reportText.verticalScrollBar().value = ui.reportText.verticalScrollBar().maximum
        fraction = job.fraction if isinstance(job, Installation) else None
        ui.setupProgressBar.maximum = 0 if fraction is None else 100
        ui.setupProgressBar.value = round(100 * (fraction or 0))
        if job.isRunning and isinstance(job, Installation):
            ui.setupLabel.text = job.stage
        elif not job.isRunning:
            self._showStatus()
            if job.failure:
                ui.setupLabel.text = str(job.failure)
            self.refresh()


def _status(choice: Choice) -> str:
    python = describe(choice.executable)
    kind = f"Python {python.system['python_full_version']} ({python.system['platform_machine']})."
    if missing := missingInWorker(python):
        state = _("Press Install to get {names}.").format(names=", ".join(one.name for one in missing))
    elif betterBuild(python, choice):
        state = _("This PyTorch cannot use the {card}. Press Install to get one that can.")
        state = state.format(card=cards.nvidia_cards()[0].name)
    elif choice.build not in ("", "pypi", python.torchBuild()):
        state = _("Press Install to get the chosen build of PyTorch.")
    else:
        state = _("The packages are there.")
    if cards.has_apple_gpu() and python.system["platform_machine"] != "arm64":
        state += " " + _("To use this Mac's GPU, choose a Python for Apple silicon, such as the one from python.org.")
    return f"{kind} {state}"
