"""What the sections of the panel have in common."""

from __future__ import annotations

import logging
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import qt
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError

from .Dependencies import InstallError
from .Engine import scratchFolder
from .Logic import Logic
from .Steps import Job, RunError, Steps

_EXPECTED = (InputError, InstallError, RunError, OSError)


class Panel:
    """The scene holds all state. A handler changes the scene, and `update` then shows it."""

    def __init__(self, ui: Any, logic: Logic, refreshAll: Callable[[], None]) -> None:
        self.ui, self.logic, self.refreshAll = ui, logic, refreshAll
        self._isUpdating = False
        self._rememberedSelectors: dict[str, slicer.qMRMLNodeComboBox] = {}
        self.setup()

    def setup(self) -> None:
        raise NotImplementedError

    def update(self) -> None:
        raise NotImplementedError

    def refresh(self) -> None:
        self._isUpdating = True
        try:
            for role, selector in self._rememberedSelectors.items():
                showNode(selector, self.chosen(role))
            self.update()
        finally:
            self._isUpdating = False

    def on(self, widget: qt.QWidget, signal: str, handler: Callable[..., object]) -> None:
        """Call `handler` with the signal's arguments when the user causes it, and show what goes wrong."""

        def slot(*arguments: object) -> None:
            if self._isUpdating:
                return
            try:
                handler(*arguments)
            except Exception as error:
                if not isinstance(error, _EXPECTED):
                    logging.exception("InvTag failed")
                _showError(error)
            self.refreshAll()

        widget.connect(signal, slot)

    def work(self, label: str, steps: Steps[Any]) -> None:
        """In the background, in place of any unfinished work of the same label."""
        jobs = self.logic.jobs

        def onChanged(job: Job) -> None:
            if not job.isRunning:
                del jobs[label]
                self.refreshAll()
                if job.failure:
                    _showError(job.failure)

        if label in jobs:
            jobs[label].cancel()
        jobs[label] = Job(steps, onChanged)

    def onNodeChosen(self, selector: slicer.qMRMLNodeComboBox, handler: Callable[[Any], object]) -> None:
        selector.setMRMLScene(slicer.mrmlScene)
        # Not currentNodeChanged: when its node is deleted, a selector moves on to a neighbour that nobody chose.
        self.on(selector, "nodeActivated(vtkMRMLNode*)", handler)

    def remember(self, selector: slicer.qMRMLNodeComboBox, role: str) -> None:
        """Keep a selector's choice in the parameter node."""
        self._rememberedSelectors[role] = selector
        self.onNodeChosen(
            selector,
            lambda node: self.logic.getParameterNode().SetNodeReferenceID(role, node.GetID() if node else None),
        )

    def chosen(self, role: str) -> slicer.vtkMRMLNode | None:
        return self.logic.getParameterNode().GetNodeReference(role)

    def rememberChoice(self, box: qt.QComboBox, name: str) -> None:
        self.on(box, "activated(int)", lambda n: self.logic.getParameterNode().SetParameter(name, box.itemData(n)))

    def choice(self, name: str) -> str:
        return self.logic.getParameterNode().GetParameter(name)


def _showError(error: Exception) -> None:
    if isinstance(error, _EXPECTED):
        slicer.util.errorDisplay(str(error), textFormat=qt.Qt.PlainText)
    else:
        message = _("InvTag could not do that: {error}").format(error=str(error) or type(error).__name__)
        details = "".join(traceback.format_exception(error))
        slicer.util.errorDisplay(message, textFormat=qt.Qt.PlainText, detailedText=details)


def pixmapOf(png: bytes) -> qt.QPixmap:
    """By way of a file, which needs no conversion of bytes by PythonQt. The name is new, since Qt caches by it."""
    with scratchFolder() as folder:
        (folder / "picture.png").write_bytes(png)
        return qt.QPixmap(str(folder / "picture.png"))


def showNode(selector: slicer.qMRMLNodeComboBox, node: slicer.vtkMRMLNode | None) -> None:
    nodeID = node.GetID() if node else ""
    if selector.currentNodeID != nodeID:
        selector.setCurrentNodeID(nodeID)


def showChoices(box: qt.QComboBox, labels: Mapping[str, str], current: str) -> None:
    """`labels` are by the name that each item keeps as its data. An unknown `current` selects the first."""
    if [(box.itemData(n), box.itemText(n)) for n in range(box.count)] != list(labels.items()):
        box.clear()
        for name, label in labels.items():
            box.addItem(label, name)
    box.currentIndex = list(labels).index(current) if current in labels else 0


@contextmanager
def busy() -> Iterator[None]:
    """A waiting cursor, for scripts. The panel's own work runs in steps."""
    qt.QApplication.setOverrideCursor(qt.Qt.WaitCursor)
    try:
        yield
    finally:
        qt.QApplication.restoreOverrideCursor()
