"""The results that one Apply gave, and the heart's numbers that they give together."""

from __future__ import annotations

import base64
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import slicer

from .ResultNodes import RESULT, ResultNodes


class ExamNodes:
    """Everything is kept in `node`. A result that stands alone is an exam of one plane, and lends its own node."""

    def __init__(self, node: slicer.vtkMRMLScriptedModuleNode) -> None:
        self.node = node

    @staticmethod
    def of(result: ResultNodes) -> ExamNodes:
        return ExamNodes(result.find("Exam") or result.node)

    @staticmethod
    def create(folder: Path, name: str, parentItem: Callable[[], int]) -> ExamNodes:
        scene, node = slicer.mrmlScene, slicer.vtkMRMLScriptedModuleNode()
        hierarchy = scene.GetSubjectHierarchyNode()
        node.SetName(scene.GenerateUniqueName(name))
        node.SetParameter("folder", json.dumps(str(folder.absolute())))
        scene.AddNode(node)
        hierarchy.CreateItem(hierarchy.CreateFolderItem(parentItem() or hierarchy.GetSceneItemID(), name), node)
        return ExamNodes(node)

    @property
    def item(self) -> int:
        """The folder in the subject hierarchy that holds all of it."""
        hierarchy = slicer.mrmlScene.GetSubjectHierarchyNode()
        parent = hierarchy.GetItemParent(hierarchy.GetItemByDataNode(self.node))
        return hierarchy.GetItemParent(parent) if self.node.GetAttribute(RESULT) else parent

    def fileUnder(self, owner: int) -> None:
        if owner:
            slicer.mrmlScene.GetSubjectHierarchyNode().SetItemParent(self.item, owner)

    @property
    def folder(self) -> Path:
        return Path(self._get("folder"))

    @property
    def planes(self) -> list[ResultNodes]:
        results = (n for n in slicer.util.getNodesByClass("vtkMRMLScriptedModuleNode") if n.GetAttribute(RESULT))
        return [ResultNodes(node) for node in results if self.node in (node, node.GetNodeReference("Exam"))]

    @property
    def dicomFiles(self) -> list[str]:
        """The scans, from which an export takes its patient and study."""
        return self._get("dicomFiles") or []

    @dicomFiles.setter
    def dicomFiles(self, files: list[str]) -> None:
        self._set("dicomFiles", files)

    @property
    def heart(self) -> dict[str, Any] | None:
        """The contents of heart.json, once the heart is measured."""
        return self._get("heart")

    @property
    def bullseye(self) -> bytes:
        """As PNG."""
        return base64.b64decode(self._get("bullseye") or "")

    @property
    def heartProblem(self) -> str:
        """Why the last measurement gave no numbers."""
        return self._get("heartProblem") or ""

    def setHeart(self, numbers: dict[str, Any] | None, bullseye: bytes = b"", problem: str = "") -> None:
        self._set("heart", numbers)
        self._set("bullseye", base64.b64encode(bullseye).decode("ascii"))
        self._set("heartProblem", problem)

    def _get(self, name: str) -> Any:
        return json.loads(self.node.GetParameter(name) or "null")

    def _set(self, name: str, value: object) -> None:
        self.node.SetParameter(name, json.dumps(value))
