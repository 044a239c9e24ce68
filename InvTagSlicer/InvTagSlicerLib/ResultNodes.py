"""A result in the scene: its nodes, in one subject hierarchy folder and on one sequence browser."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Volume
from InvTagLogic.core.result import Result
from InvTagLogic.io.result_folder import load_result

from .Conversions import gridOf, transformNode, volumeNode
from .Patients import commonOwner
from .Scans import Scan, overlap
from .Steps import Steps, converted, finish, inThread

RESULT = "InvTag.Result"
"""The attribute that marks the node that holds a result together."""
OUTPUT = "InvTag.Output"
"""The attribute that marks what must not be taken for a tagged scan."""


class ResultNodes:
    """Everything is kept in `node`, so it is saved with the scene. Frame 0 is the reference."""

    def __init__(self, node: slicer.vtkMRMLScriptedModuleNode) -> None:
        self.node = node
        self.info: dict[str, Any] = json.loads(node.GetParameter("info"))
        """The contents of result.json."""

    @staticmethod
    def create(result: Result, folder: Path) -> ResultNodes:
        return finish(ResultNodes.creating(result, folder, folder.name, lambda: 0))

    @staticmethod
    def creating(result: Result, folder: Path, name: str, parentItem: Callable[[], int]) -> Steps[ResultNodes]:
        """All is read before the scene changes, so a damaged file leaves nothing half-loaded."""
        window = yield from inThread(_window, result.anatomy)
        anatomy = volumeNode(result.anatomy)
        cine = yield from converted(result.cine, volumeNode)
        # Slicer stores the resampling direction, which is opposite to the way that a transform moves things.
        referenceToFrame = yield from converted(result.to_reference, transformNode)
        frameToReference = yield from converted(result.from_reference, transformNode)
        yield None

        scene, name = slicer.mrmlScene, slicer.mrmlScene.GenerateUniqueName(name)
        node = slicer.vtkMRMLScriptedModuleNode()
        node.SetName(name)
        node.SetAttribute(RESULT, "true")
        node.SetParameter("info", json.dumps(result.info))
        node.SetParameter("folder", json.dumps(str(folder.absolute())))
        nodes = ResultNodes(scene.AddNode(node))
        browser = scene.AddNewNodeByClass("vtkMRMLSequenceBrowserNode", _("{result} frames").format(result=name))
        browser.SetPlaybackRateFps(float(np.clip(len(cine), 4, 25)))
        node.SetNodeReferenceID("Browser", browser.GetID())
        hierarchy = scene.GetSubjectHierarchyNode()
        folderItem = hierarchy.CreateFolderItem(parentItem() or hierarchy.GetSceneItemID(), name)
        details = hierarchy.CreateFolderItem(folderItem, _("Sequences"))
        hierarchy.SetItemExpanded(details, False)
        hierarchy.CreateItem(details, node)
        hierarchy.CreateItem(details, browser)

        # The window comes before the voxels, or Slicer would work out one of its own.
        shown = nodes.add(slicer.vtkMRMLScalarVolumeNode(), nodes.named(_("Anatomy")), "Anatomy")
        setWindow(shown, window)
        shown.CopyContent(anatomy, False)
        shown.SetAttribute(OUTPUT, "true")
        setWindow(nodes.addSequence(cine, _("Cine"), "Cine"), window)
        nodes.addSequence(referenceToFrame, _("Motion from reference to frame"), "ReferenceToFrame")
        nodes.addSequence(frameToReference, _("Motion from frame to reference"), "FrameToReference")
        return nodes

    @property
    def folder(self) -> Path:
        return Path(json.loads(self.node.GetParameter("folder")))

    @property
    def browser(self) -> slicer.vtkMRMLSequenceBrowserNode:
        return self._required("Browser")

    @property
    def anatomy(self) -> slicer.vtkMRMLScalarVolumeNode:
        return self._required("Anatomy")

    @property
    def cine(self) -> slicer.vtkMRMLScalarVolumeNode:
        """The browser's current frame."""
        return self._required("Cine")

    @property
    def referenceToFrame(self) -> slicer.vtkMRMLTransformNode:
        """Moves what was drawn on frame 0 to where that tissue is in the current frame."""
        return self._required("ReferenceToFrame")

    @property
    def frameToReference(self) -> slicer.vtkMRMLTransformNode:
        """Moves the current frame back onto frame 0."""
        return self._required("FrameToReference")

    def taggedScan(self, series: int) -> slicer.vtkMRMLScalarVolumeNode | None:
        """The current frame of an input series, counted from 0. A result folder does not hold the scans."""
        return self.find(f"Tagged{series}")

    def addScans(self, scans: list[Scan]) -> None:
        finish(self.addingScans(scans))

    def addingScans(self, scans: list[Scan]) -> Steps[None]:
        expected = len(self.info["series"]), self.info["frames"]
        if (len(scans), len(scans[0].frames)) != expected:
            message = _("This result was made from {series} series of {frames} frames. Choose those scans.")
            raise InputError(message.format(series=expected[0], frames=expected[1]))
        first = yield from inThread(scans[0].frames.__getitem__, 0)
        if not overlap(first.grid, gridOf(self.anatomy, np.eye(4))):
            raise InputError(_("The chosen scans do not lie where this result does. Choose its own scans."))
        for series, scan in enumerate(scans):
            if self.taggedScan(series):
                continue
            frames = yield from converted(scan.frames, lambda frame: (volumeNode(frame), _window(frame)))
            yield None
            name = _("Tagged series {series}").format(series=series + 1)
            proxy = self.addSequence([node for node, _own in frames], name, f"Tagged{series}")
            setWindow(proxy, (frames[0][1][0], max(window[1] for _node, window in frames)))

    def requireSameOwner(self, *nodes: slicer.vtkMRMLNode | None) -> None:
        """Raises InputError if any of them is filed under another patient or study."""
        commonOwner(filter(None, [self.cine, *nodes]))

    def named(self, part: str) -> str:
        """The name of one of the result's nodes, which starts with that of its input."""
        return f"{self.node.GetName()}: {part}"

    def read(self) -> Result:
        """The engine's view of the result, for what the scene does not hold."""
        return finish(self.reading())

    def reading(self) -> Steps[Result]:
        if not self.folder.is_dir():
            message = _('The result folder {folder} is gone. Find it, and open it with "Open result".')
            raise InputError(message.format(folder=self.folder))
        result = yield from inThread(load_result, self.folder)
        if json.dumps(result.info) != self.node.GetParameter("info"):
            message = _('{folder} now holds another run than the one shown. Load that one with "Open result".')
            raise InputError(message.format(folder=self.folder))
        return result

    def find(self, role: str) -> slicer.vtkMRMLNode | None:
        return self.node.GetNodeReference(role)

    def add(self, node: slicer.vtkMRMLNode, name: str, role: str | None = None) -> slicer.vtkMRMLNode:
        """Put a new node in the scene and in the result's folder."""
        scene = slicer.mrmlScene
        node.SetName(scene.GenerateUniqueName(name))
        scene.AddNode(node)
        if node.IsA("vtkMRMLDisplayableNode"):
            node.CreateDefaultDisplayNodes()
        hierarchy = scene.GetSubjectHierarchyNode()
        details = hierarchy.GetItemParent(hierarchy.GetItemByDataNode(self.node))
        isDetail = node.IsA("vtkMRMLSequenceNode") or node.IsA("vtkMRMLPlotSeriesNode")
        parent = details if isDetail else hierarchy.GetItemParent(details)
        hierarchy.CreateItem(parent or hierarchy.GetSceneItemID(), node)
        if role:
            self.node.SetNodeReferenceID(role, node.GetID())
        return node

    def addSequence(
        self, frames: Iterable[slicer.vtkMRMLNode], name: str, role: str | None = None
    ) -> slicer.vtkMRMLNode:
        """Put one node per frame on the browser, and return the proxy node that shows the current one."""
        frames, browser, times = list(frames), self.browser, self.info.get("frame_times_ms")
        name = self.named(name) if role else name
        sequence = self.add(slicer.vtkMRMLSequenceNode(), _("{name} sequence").format(name=name))
        sequence.SetAttribute(OUTPUT, "true")
        sequence.SetIndexName("time" if times else "frame")
        sequence.SetIndexUnit("ms" if times else "")
        for number, frame in enumerate(frames):
            # The sequence copies what it is given in depth. Giving it an empty node saves copying the voxels.
            blank = type(frame)()
            blank.SetName(f"{name} {number:02}")
            sequence.SetDataNodeAtValue(blank, f"{times[number] if times else number:.10g}").CopyContent(frame, False)
        proxy = self.add(type(frames[0])(), name, role)
        if proxy.IsA("vtkMRMLScalarVolumeNode") and not proxy.IsA("vtkMRMLLabelMapVolumeNode"):
            proxy.GetDisplayNode().AutoWindowLevelOff()
        browser.AddProxyNode(proxy, sequence, False)
        browser.SetSaveChanges(sequence, False)
        browser.SetOverwriteProxyName(sequence, False)
        if browser.GetSelectedItemNumber() < 0:
            browser.SetSelectedItemNumber(0)
        else:
            slicer.modules.sequences.logic().UpdateProxyNodesFromSequences(browser)
        return proxy

    def _required(self, role: str) -> slicer.vtkMRMLNode:
        if node := self.find(role):
            return node
        message = _('Part of this result was deleted from the scene. Load {folder} again with "Open result".')
        raise InputError(message.format(folder=self.folder))


def readFrames(result: Result) -> Steps[None]:
    """Into memory, so that a damaged file shows before the scene changes."""
    for name in ("cine", "to_reference", "from_reference"):
        setattr(result, name, (yield from inThread(list, getattr(result, name))))


def _window(volume: Volume) -> tuple[float, float]:
    darkest, brightest = np.nanpercentile(volume.voxels[::3, ::3, ::3], [0.2, 99.8])
    return min(0.0, float(darkest)), float(brightest)


def setWindow(node: slicer.vtkMRMLScalarVolumeNode, window: tuple[float, float]) -> None:
    """One window for all frames, so that the cine does not flicker and the tags are seen to fade."""
    node.GetDisplayNode().AutoWindowLevelOff()
    node.GetDisplayNode().SetWindowLevelMinMax(*window)
