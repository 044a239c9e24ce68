"""Stand-ins for the Slicer and CTK widgets that the module uses.

The module can reach only those members that slicer_api.toml lists.
Whatever starts with an underscore is for the tests: the module cannot reach it.
"""

import slicer
from PySide6 import QtCore, QtGui, QtWidgets
from PySide6.QtCore import Property, Signal

from .api import stand_in


def _stored(kind, name, default, changed=None):
    def write(self, value):
        setattr(self, f"_{name}", value)
        if changed:
            getattr(self, changed)()

    return Property(kind, lambda self: getattr(self, f"_{name}", default), write)


def _row(owner, *children):
    layout = QtWidgets.QHBoxLayout(owner)
    layout.setContentsMargins(0, 0, 0, 0)
    for child in children:
        layout.addWidget(child)


@stand_in()
class qMRMLWidget(QtWidgets.QWidget):
    pass


@stand_in(plain=["paintEvent"])
class ctkCollapsibleButton(QtWidgets.QAbstractButton):
    collapsed = _stored(bool, "collapsed", False, "_fold")
    contentsCollapsed = Signal(bool)

    def __init__(self, parent=None):
        super().__init__(parent)
        self.setContentsMargins(0, 22, 0, 0)
        self.setSizePolicy(QtWidgets.QSizePolicy.Preferred, QtWidgets.QSizePolicy.Maximum)

    def _fold(self):
        self.setMaximumHeight(22 if self._collapsed else 16777215)
        self.contentsCollapsed.emit(self._collapsed)
        self.update()

    def paintEvent(self, _event):
        painter, bar = QtGui.QPainter(self), QtCore.QRect(0, 0, self.width(), 22)
        painter.fillRect(bar, self.palette().mid().color().lighter(118))
        painter.drawText(bar, QtCore.Qt.AlignVCenter, f"  {'▸' if self.collapsed else '▾'} {self.text()}")


@stand_in()
class ctkPathLineEdit(QtWidgets.QWidget):
    currentPathChanged = Signal(str)
    validInputChanged = Signal(bool)
    currentPath = Property(str, lambda self: self._edit.text(), lambda self, path: self._edit.setText(path))
    showHistoryButton = _stored(bool, "showHistoryButton", True)

    def __init__(self, parent=None):
        super().__init__(parent)
        self._edit = QtWidgets.QLineEdit()
        self._was_valid = False
        self._edit.textChanged.connect(self._announce)
        _row(self, self._edit, QtWidgets.QToolButton(text="..."))

    def _announce(self, path):
        """Like the real one, it takes an empty path for invalid, and does not signal it as a change."""
        was_valid, self._was_valid = self._was_valid, bool(path)
        if path:
            self.currentPathChanged.emit(path)
        if was_valid != bool(path):
            self.validInputChanged.emit(bool(path))


@stand_in()
class qMRMLNodeComboBox(QtWidgets.QWidget):
    """Like the real one, it moves on to a neighbour when its node is removed, and signals setCurrentNodeID too."""

    _vtk_signals = ("nodeActivated(vtkMRMLNode*)",)
    nodeActivated = Signal(object)
    nodeTypes = _stored("QStringList", "nodeTypes", [])
    showHidden = _stored(bool, "showHidden", False)
    showChildNodeTypes = _stored(bool, "showChildNodeTypes", True)
    noneEnabled = _stored(bool, "noneEnabled", False)
    noneDisplay = _stored(str, "noneDisplay", "None")
    addEnabled = _stored(bool, "addEnabled", True)
    removeEnabled = _stored(bool, "removeEnabled", True)
    currentNodeID = Property(str, lambda self: self._listed().currentData() or "")

    def __init__(self, parent=None):
        super().__init__(parent)
        self._scene, self._attributes, self._listed_at = None, {}, None
        self._box = QtWidgets.QComboBox(minimumContentsLength=6)
        self._box.setSizeAdjustPolicy(QtWidgets.QComboBox.AdjustToMinimumContentsLengthWithIcon)
        _row(self, self._box)

    def setMRMLScene(self, scene):
        self._scene = scene

    def addAttribute(self, node_type, name, value):
        self._attributes[node_type] = name, value

    def setCurrentNodeID(self, node_id):
        self._listed().setCurrentIndex(max(0, self._box.findData(node_id)))
        if node_id and self.currentNodeID == node_id:
            self.nodeActivated.emit(self._scene.GetNodeByID(node_id))

    def _choose(self, node):
        index = self._listed().findData(node.GetID() if node else "")
        assert index >= 0, "the selector does not offer that node"
        self._box.setCurrentIndex(index)
        self.nodeActivated.emit(node)

    def _offers(self, node):
        kinds = [kind for kind in self.nodeTypes if node.IsA(kind)]
        if not kinds or not (self.showChildNodeTypes or node.GetClassName() in kinds):
            return False
        name, value = self._attributes.get(kinds[0], (None, None))
        return (self.showHidden or not node.GetHideFromEditors()) and (not name or node.GetAttribute(name) == value)

    def _listed(self):
        box, nodes = self._box, self._scene.GetNodes()
        if self._listed_at != nodes.GetMTime():
            self._listed_at, current, index = nodes.GetMTime(), box.currentData(), box.currentIndex()
            box.clear()
            if self.noneEnabled:
                box.addItem(self.noneDisplay, "")
            for node in filter(self._offers, nodes):
                box.addItem(node.GetName(), node.GetID())
            kept = box.findData(current)
            box.setCurrentIndex(kept if kept >= 0 else max(0, min(index, box.count() - 1)))
        return box


@stand_in()
class qMRMLSequenceBrowserPlayWidget(qMRMLWidget):
    RecordingControlsVisible = _stored(bool, "recordingControlsVisible", True)

    def __init__(self, parent=None):
        super().__init__(parent)
        self._browser = None
        style, icons = self.style(), ("SkipBackward", "SeekBackward", "Play", "SeekForward", "SkipForward")
        icons = [style.standardIcon(getattr(QtWidgets.QStyle, f"SP_Media{name}")) for name in icons]
        buttons = [QtWidgets.QPushButton(icon, "") for icon in icons]
        self._play = buttons[2]
        self._play.clicked.connect(lambda: self._browser.SetPlaybackActive(not self._browser.GetPlaybackActive()))
        _row(self, *buttons)

    def setMRMLSequenceBrowserNode(self, browser):
        assert browser is None or isinstance(browser, slicer.vtkMRMLSequenceBrowserNode)
        self._browser = browser


@stand_in()
class qMRMLSequenceBrowserSeekWidget(qMRMLWidget):
    def __init__(self, parent=None):
        super().__init__(parent)
        self._slider = QtWidgets.QSlider(QtCore.Qt.Horizontal)
        _row(self, self._slider)

    def setMRMLSequenceBrowserNode(self, browser):
        self._slider.setMaximum(browser.GetNumberOfItems() - 1 if browser else 0)
        if browser:
            browser.AddObserver("ModifiedEvent", lambda node, _: self._slider.setValue(node.GetSelectedItemNumber()))


@stand_in()
class qMRMLSegmentEditorWidget(qMRMLWidget):
    def setSegmentationNode(self, node):
        self._segmentation = node

    def setSourceVolumeNode(self, node):
        assert self._segmentation, "the real one refuses a source volume before a segmentation"
        self._source = node
        slicer.util.setSliceViewerLayers(background=node)

    def setCurrentSegmentID(self, key):
        self._segment = self._segmentation.GetSegmentation().GetSegment(key)


DESIGNER_WIDGETS = (
    ctkCollapsibleButton,
    ctkPathLineEdit,
    qMRMLNodeComboBox,
    qMRMLSequenceBrowserPlayWidget,
    qMRMLSequenceBrowserSeekWidget,
    qMRMLWidget,
)
