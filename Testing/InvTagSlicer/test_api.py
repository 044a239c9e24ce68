"""The module uses only what harness/slicer_api.toml lists. The real core in the tests is 5.12, and would allow more."""

import ast
from pathlib import Path
from xml.etree import ElementTree

import pytest
import slicer
import vtk
from PySide6 import QtWidgets

from .harness.api import TABLE, members, stand_in

ROOT = Path(__file__).parents[2]
SOURCE = "\n".join(file.read_text(encoding="utf-8") for file in (ROOT / "InvTagSlicer").rglob("*.py"))
PLAIN_VTK = (vtk.vtkImageData, vtk.vtkGridTransform, vtk.vtkMatrix4x4, vtk.vtkPointData, vtk.vtkPoints)
PLAIN_VTK += (vtk.vtkStringArray, vtk.vtkLookupTable, vtk.vtkColorTransferFunction)


def unlisted(source):
    tree = ast.parse(source)
    imported = {name.asname or name.name for name in ast.walk(tree) if isinstance(name, ast.alias)} - {"slicer"}
    known = members(*TABLE).union(TABLE, *map(dir, PLAIN_VTK))
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and str(node.value).startswith("vtkMRML") and node.value.endswith("Node"):
            found |= {node.value} - known
        elif isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            if owner == "slicer":
                found |= {node.attr} - known - {"app", "modules", "mrmlScene"}
            elif owner == "slicer.util":
                found |= {node.attr} - members("util")
            elif node.attr[0].isupper() and node.attr != "T" and owner.partition(".")[0] not in imported:
                found |= {node.attr} - known
    return found


def test_the_module_uses_nothing_but_what_is_listed():
    assert not unlisted(SOURCE)
    new = "slicer.packaging; slicer.util.pip_ensure(); node.SetFoo(); node.IsA('vtkMRMLFooNode'); node.GetID()"
    assert unlisted(new) == {"packaging", "pip_ensure", "SetFoo", "vtkMRMLFooNode"}


def test_the_forms_set_nothing_but_what_is_listed():
    widgets = [one for file in ROOT.glob("Resources/UI/*.ui") for one in ElementTree.parse(file).iter("widget")]
    slicers = [widget for widget in widgets if not widget.get("class").startswith("Q")]
    for widget in slicers:
        names = {one.get("name") for one in widget.findall("property")}
        own = {name for name in names if QtWidgets.QAbstractButton.staticMetaObject.indexOfProperty(name) < 0}
        assert own <= members(widget.get("class")), widget.get("name")
    assert len(slicers) > 20


def test_what_is_listed_is_in_the_real_core_and_in_use():
    for name in [name for name in TABLE if name.startswith("vtk")]:
        for member in members(name):
            assert hasattr(getattr(slicer, name), member) and f".{member}" in SOURCE, (name, member)


def test_a_stand_in_refuses_what_is_not_listed(panel):
    with pytest.raises(TypeError, match="currentNode"):
        stand_in()(type("qMRMLNodeComboBox", (), {"currentNodeID": "", "currentNode": None}))
    for target, real_member in ((slicer.dicomDatabase, "fileValue"), (panel.ui.resultSelector, "currentNode")):
        assert not hasattr(target, real_member)
