"""Use the module's panel as a person does."""

import sys
import time

import slicer
from PySide6 import QtCore, QtTest, QtWidgets

from .application import application
from .pythonqt import real, wrap
from .widgets import ctkCollapsibleButton

_open = []


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        slicer.app.processEvents()
        time.sleep(0.005)


def settle():
    """Until the open panels have no work left beside a run."""
    calm = 0
    while calm < 3:
        slicer.app.processEvents()
        isBusy = any(panel.logic.jobs for panel in _open)
        calm = 0 if isBusy else calm + 1
        time.sleep(0.001 * isBusy)


class Panel:
    """Controls are named as in the .ui file, and must be visible and enabled to be used."""

    def __init__(self):
        self.window = QtWidgets.QWidget()
        QtWidgets.QVBoxLayout(self.window).setContentsMargins(0, 0, 0, 0)
        self.widget = sys.modules["InvTagSlicer"].InvTagSlicerWidget(wrap(self.window))
        self.widget.setup()
        self.ui, self.logic = self.widget.ui, self.widget.logic
        self.window.resize(500, 900)
        self.window.show()
        _open.append(self)
        self.widget.enter()

    @property
    def user(self):
        return application._user

    def close(self):
        self.widget.cleanup()
        self.window.close()
        _open.remove(self)

    def control(self, name):
        settle()
        control = real(getattr(self.ui, name)) if isinstance(name, str) else name
        section = control
        while section := section.parentWidget():
            if isinstance(section, ctkCollapsibleButton):
                section.collapsed = False
        assert control.isVisible(), f"{name} is hidden"
        assert control.isEnabled(), f"{name} is disabled"
        return control

    def cell(self, frame, series):
        """The selector of a frame, or with frame None that of the series' sequence."""
        settle()
        return real(self.ui.inputTable).cellWidget(0 if frame is None else frame + 1, series)

    def click(self, name, path=""):
        """`path` is what the user picks if a file dialog opens."""
        self.user.path, control = path, self.control(name)
        QtTest.QTest.mouseClick(control, QtCore.Qt.LeftButton, pos=QtCore.QPoint(8, control.height() // 2))
        settle()

    def choose(self, name, choice):
        """An item of a combo box by its text, or a node in a selector."""
        control = self.control(name)
        if isinstance(control, QtWidgets.QComboBox):
            index = control.findText(choice, QtCore.Qt.MatchStartsWith)
            assert index >= 0, f"{name} does not offer {choice}"
            control.setCurrentIndex(index)
            control.activated.emit(index)
        else:
            control._choose(choice)
        settle()

    def type(self, name, text):
        """In place of what a path or a spin box holds."""
        edit = self.control(name).findChild(QtWidgets.QLineEdit)
        edit.selectAll()
        edit.insert(str(text))
        QtTest.QTest.keyClick(edit, QtCore.Qt.Key_Return)
        settle()

    def text(self, name):
        settle()
        control = real(getattr(self.ui, name))
        for getter in ("toPlainText", "currentText", "text"):
            if hasattr(control, getter):
                return getattr(control, getter)()
        return control._listed().currentText()

    def table(self):
        """The names in the frame rows."""
        settle()
        table = real(self.ui.inputTable)
        rows, columns = range(1, table.rowCount()), range(table.columnCount())
        return [[table.cellWidget(row, column)._listed().currentText() for column in columns] for row in rows]

    def series(self):
        """The thumbnails, as whether each is ticked by the first line of its text."""
        settle()
        shown = real(self.ui.seriesList)
        items = map(shown.item, range(shown.count() * shown.isVisibleTo(self.window)))
        return {item.text().splitlines()[0]: item.checkState() == QtCore.Qt.Checked for item in items}

    def tick(self, name, ticked):
        (item,) = self.control("seriesList").findItems(name, QtCore.Qt.MatchContains)
        item.setCheckState(QtCore.Qt.Checked if ticked else QtCore.Qt.Unchecked)
        settle()

    def finish(self):
        wait_until(lambda: not self.logic.isRunning)
        settle()
