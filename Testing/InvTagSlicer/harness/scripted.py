"""Stand-ins for the base classes in slicer.ScriptedLoadableModule, with only what the module leans on."""

import sys
import unittest

import slicer

from .api import stand_in


@stand_in()
class ScriptedLoadableModule:
    def __init__(self, parent):
        self.parent = parent
        self.moduleName = type(self).__name__
        slicer.selfTests = {self.moduleName: self.runTest}

    def runTest(self, msec=100, **options):
        getattr(sys.modules[self.__module__], f"{self.moduleName}Test")().runTest(**options)


@stand_in()
class ScriptedLoadableModuleWidget:
    def __init__(self, parent):
        self.parent = parent
        self.layout = parent.layout()

    def setup(self):
        """The real one adds the developer's buttons."""

    def onReload(self):
        slicer.util.reloadScriptedModule(type(self).__name__.removesuffix("Widget"))


@stand_in()
class ScriptedLoadableModuleLogic:
    def __init__(self):
        self.moduleName = type(self).__name__.removesuffix("Logic")

    def getParameterNode(self):
        if node := slicer.mrmlScene.GetSingletonNode(self.moduleName, "vtkMRMLScriptedModuleNode"):
            return node
        node = slicer.vtkMRMLScriptedModuleNode()
        node.SetSingletonTag(self.moduleName)
        node.SetName(self.moduleName)
        return slicer.mrmlScene.AddNode(node)


@stand_in()
class ScriptedLoadableModuleTest(unittest.TestCase):
    def delayDisplay(self, message):
        print(message)
