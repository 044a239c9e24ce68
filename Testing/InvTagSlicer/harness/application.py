"""What desktop Slicer sets up before it loads a module: `slicer.app`, the scene, its logics, `qt` and `ctk`."""

import importlib.util
import os
import sys
import types
from pathlib import Path

os.environ["QT_QPA_PLATFORM"] = "offscreen"
os.environ["VTK_DEFAULT_OPENGL_WINDOW"] = "vtkOSOpenGLRenderWindow"

import slicer
import vtk
from PySide6 import QtCore, QtGui, QtUiTools, QtWidgets
from PySide6.QtCore import Property, Signal

from . import scripted, widgets
from .api import stand_in
from .database import ctkDICOMDatabase
from .pythonqt import WrappedClass, qt_module, wrap
from .widgets import _stored


class User:
    """Answers the dialogs, and remembers them."""

    def __init__(self):
        self.agrees = True
        self.path = ""
        self.questions, self.errors, self.notices, self.opened, self.modules = [], [], [], [], []


@stand_in(
    "qSlicerCoreApplication",
    "qSlicerBaseQTCorePythonQtDecorators",
    plain=["aboutToQuit", "applicationName", "applicationVersion", "processEvents", "topLevelWidgets"],
)
class qSlicerApplication(QtCore.QObject):
    startupCompleted = Signal()
    aboutToQuit = Signal()
    applicationName = Property(str, lambda self: "Slicer")
    applicationVersion = Property(str, lambda self: "5.12.4")
    temporaryPath = _stored(str, "temporaryPath", "")
    defaultScenePath = _stored(str, "defaultScenePath", "")

    def __init__(self):
        super().__init__()
        self._qt = QtWidgets.QApplication.instance() or QtWidgets.QApplication([])
        self._window = QtWidgets.QMainWindow(objectName="qSlicerMainWindow")
        self._logic = slicer.vtkSlicerApplicationLogic()
        self._slice_logics = vtk.vtkCollection()
        self._layout_manager = qMRMLLayoutManager(self._slice_logics)
        self._user = User()
        self._database, self._editor = ctkDICOMDatabase(), widgets.qMRMLSegmentEditorWidget()

    def applicationLogic(self):
        return self._logic

    def layoutManager(self):
        return self._layout_manager

    def processEvents(self):
        self._qt.processEvents()

    def startupEnvironment(self):
        return QtCore.QProcessEnvironment.systemEnvironment()

    def testingEnabled(self):
        return False

    def topLevelWidgets(self):
        return [self._window]


@stand_in()
class qMRMLLayoutManager(QtCore.QObject):
    def __init__(self, slice_logics):
        super().__init__()
        self._slice_logics = slice_logics

    def mrmlSliceLogics(self):
        return self._slice_logics


@stand_in("qSlicerAbstractCoreModule")
class qSlicerScriptedLoadableModule(QtCore.QObject):
    """An entry of `slicer.modules`."""

    title = _stored(str, "title", "")
    helpText = _stored(str, "helpText", "")
    acknowledgementText = _stored(str, "acknowledgementText", "")
    categories = _stored("QStringList", "categories", [])
    contributors = _stored("QStringList", "contributors", [])
    dependencies = _stored("QStringList", "dependencies", [])
    icon = _stored(QtGui.QIcon, "icon", None)

    def __init__(self, logic=None):
        super().__init__()
        self._logic = logic

    def logic(self):
        return self._logic


@stand_in()
class qSlicerSequencesModule(qSlicerScriptedLoadableModule):
    def __init__(self, logic):
        super().__init__(logic)
        self._shown = None
        self._player = QtCore.QTimer(interval=20, timeout=lambda: logic.UpdateAllProxyNodes())
        self._player.start()

    def showSequenceBrowser(self, browser):
        self._shown = browser


class UiLoader(QtUiTools.QUiLoader):
    def createWidget(self, name, parent=None, objectName=""):
        kind = next((kind for kind in widgets.DESIGNER_WIDGETS if kind.__name__ == name), None)
        if kind is None:
            return super().createWidget(name, parent, objectName)
        widget = kind(parent)
        widget.setObjectName(objectName)
        return widget


class MessageBox(QtWidgets.QMessageBox):
    def exec_(self):
        user = application._user
        kinds = {self.Icon.Question: user.questions, self.Icon.Critical: user.errors}
        kinds.get(self.icon(), user.notices).append(self.text())
        return self.StandardButton.Ok if user.agrees else self.StandardButton.Cancel


class FileDialog:
    @staticmethod
    def getExistingDirectory(_parent, _caption, _folder=""):
        return str(application._user.path)

    @staticmethod
    def getOpenFileName(_parent, _caption, _path="", _filter=""):
        return str(application._user.path)

    @staticmethod
    def getSaveFileName(_parent, _caption, _path, _filter):
        return str(application._user.path)


class DesktopServices:
    @staticmethod
    def openUrl(url):
        application._user.opened.append(Path(url.toLocalFile()))
        return True


def _module(name, **members):
    module = sys.modules[name] = types.ModuleType(name)
    vars(module).update(members)
    return module


@vtk.calldata_type(vtk.VTK_OBJECT)
def _drop_hierarchy_item(scene, _event, node):
    """In desktop Slicer, the subject hierarchy's Qt plugins see to this."""
    if not scene.IsClosing() and (item := scene.GetSubjectHierarchyNode().GetItemByDataNode(node)):
        scene.GetSubjectHierarchyNode().RemoveItem(item, False, False)


def _start():
    app = qSlicerApplication()
    slicer.app, slicer.mrmlScene, slicer.modules = wrap(app), slicer.vtkMRMLScene(), types.SimpleNamespace()
    # Slicer's data files are not in slicer-core, and its logics say so as they start.
    vtk.vtkObject.GlobalWarningDisplayOff()
    app._files = slicer.vtkDataIOManager()
    app._files.SetCacheManager(slicer.vtkCacheManager())
    slicer.mrmlScene.SetDataIOManager(app._files)
    slicer.mrmlScene.AddObserver(slicer.vtkMRMLScene.NodeAboutToBeRemovedEvent, _drop_hierarchy_item)
    app._logic.SetMRMLScene(slicer.mrmlScene)
    for name, logic in {
        "Colors": slicer.vtkSlicerColorLogic(),
        "Markups": slicer.vtkSlicerMarkupsLogic(),
        "Segmentations": slicer.vtkSlicerSegmentationsModuleLogic(),
        "Sequences": slicer.vtkSlicerSequencesLogic(),
        "Transforms": slicer.vtkSlicerTransformLogic(),
        "Volumes": slicer.vtkSlicerVolumesLogic(),
    }.items():
        app._logic.SetModuleLogic(name, logic)
        logic.SetMRMLApplicationLogic(app._logic)
        logic.SetMRMLScene(slicer.mrmlScene)
        kind = qSlicerSequencesModule if name == "Sequences" else qSlicerScriptedLoadableModule
        setattr(slicer.modules, name.lower(), wrap(kind(logic)))
    vtk.vtkObject.GlobalWarningDisplayOn()

    dialogs = {"QUiLoader": UiLoader, "QFileDialog": FileDialog, "QDesktopServices": DesktopServices}
    sys.modules["qt"] = qt_module(dialogs)
    _module("ctk", ctkMessageBox=WrappedClass(MessageBox))
    slicer.dicomDatabase = wrap(app._database)
    # These two reach into the main window and the module manager.
    slicer.util.selectModule = lambda name: app._user.modules.append(name)
    slicer.util.getModuleWidget = {"SegmentEditor": types.SimpleNamespace(editor=wrap(app._editor))}.__getitem__
    slicer.qMRMLNodeComboBox = WrappedClass(widgets.qMRMLNodeComboBox)
    slicer.i18n = _module("slicer.i18n", tr=lambda text: text, translate=lambda _context, text: text)
    slicer.ScriptedLoadableModule = sys.modules["slicer.ScriptedLoadableModule"] = scripted
    return app


application = _start()


def add_views():
    """Without them, the application is as Slicer is with --no-main-window."""
    application._layout_logic = slicer.vtkMRMLLayoutLogic()
    application._layout_logic.SetMRMLScene(slicer.mrmlScene)
    application._logic.SetSliceLogics(application._slice_logics)
    for name in ("Red", "Yellow", "Green"):
        logic = slicer.vtkMRMLSliceLogic()
        logic.SetMRMLApplicationLogic(application._logic)
        logic.SetMRMLScene(slicer.mrmlScene)
        logic.SetSliceNode(slicer.mrmlScene.GetSingletonNode(name, "vtkMRMLSliceNode"))
        application._slice_logics.AddItem(logic)


def use_folder(folder):
    """For Slicer's temporary files and its default scene location."""
    for name in ("temporaryPath", "defaultScenePath"):
        Path(folder, name).mkdir(parents=True, exist_ok=True)
        setattr(slicer.app, name, str(Path(folder, name)))
    application._files.GetCacheManager().SetRemoteCacheDirectory(slicer.app.temporaryPath)


def load_module(folder):
    """As Slicer loads a module path: the folder goes on sys.path, and its file is run under the module's name."""
    sys.path.append(str(folder))
    spec = importlib.util.spec_from_file_location("InvTagSlicer", Path(folder, "InvTagSlicer.py"))
    module = sys.modules["InvTagSlicer"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    slicer.modules.invtagslicer = wrap(qSlicerScriptedLoadableModule())
    slicer.modules.InvTagSlicerInstance = module.InvTagSlicer(slicer.modules.invtagslicer)
    return module
