"""The heart's numbers and bull's-eye, and correcting its wall."""

from __future__ import annotations

import qt
from slicer.i18n import tr as _

from . import Heart, Walls
from .Dependencies import ensurePackages
from .ExamNodes import ExamNodes
from .Panel import Panel, pixmapOf
from .Summary import heartHtml

_BULLSEYE_PIXELS = 360


class HeartPanel(Panel):
    def setup(self) -> None:
        self._drawn = b""
        self.on(self.ui.editWallButton, "clicked()", lambda: Heart.editWall(self.logic.requireResult()))
        self.on(self.ui.measureButton, "clicked()", self._measure)

    def update(self) -> None:
        ui, exam = self.ui, self.logic.exam
        ui.heartControls.visible = exam is not None
        heart, bullseye = (exam.heart, exam.bullseye) if exam else (None, b"")
        ui.heartNumbersLabel.text = heartHtml(heart) if heart else ""
        ui.heartNumbersLabel.visible = ui.heartPictureLabel.visible = heart is not None
        if bullseye and bullseye != self._drawn:
            ui.heartPictureLabel.setPixmap(
                pixmapOf(bullseye).scaledToWidth(_BULLSEYE_PIXELS, qt.Qt.SmoothTransformation)
            )
            self._drawn = bullseye
        notes = "\n".join(heart["warnings"]) if heart else exam.heartProblem if exam else ""
        if heart and exam and any(map(Walls.isEdited, exam.planes)):
            notes = _('The wall has changed since these numbers were measured. Press "Measure again".')
        ui.editWallButton.visible = bool(heart or notes)
        ui.heartNotesLabel.text = notes
        ui.heartNotesLabel.visible = bool(notes)
        ui.measureButton.text = _("Measure again") if heart else _("Measure the heart")
        ui.measureButton.enabled = not (self.logic.isRunning or _measuring() in self.logic.jobs)

    def _measure(self) -> None:
        exam = ExamNodes.of(self.logic.requireResult())
        ensurePackages()
        self.work(_measuring(), Heart.measure(exam))


def _measuring() -> str:
    return _("Measuring the heart")
