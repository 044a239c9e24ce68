"""The frame that a run finished last, laid over the slice views until the run ends."""

from __future__ import annotations

from pathlib import Path

import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError
from InvTagLogic.io.volumes import read_volume

from .Conversions import volumeNode
from .ResultNodes import OUTPUT
from .Steps import Steps, inThread


class FirstLook:
    def __init__(self) -> None:
        self._node: slicer.vtkMRMLScalarVolumeNode | None = None

    def show(self, frame: int, path: Path) -> Steps[None]:
        try:
            new = volumeNode((yield from inThread(read_volume, path)))
        except InputError:  # the engine deletes these files as it ends
            return
        if self._node is None:
            new.SetAttribute(OUTPUT, "true")
            new.SetSaveWithScene(False)
            self._node = slicer.mrmlScene.AddNode(new)
            new.CreateDefaultDisplayNodes()
            new.GetDisplayNode().SetSaveWithScene(False)
            slicer.util.setSliceViewerLayers(foreground=new, foregroundOpacity=1.0)
        else:
            self._node.CopyContent(new, False)
        self._node.SetName(_("First look at frame {frame}").format(frame=frame))

    def remove(self) -> None:
        if self._node and self._node.GetScene():
            slicer.mrmlScene.RemoveNode(self._node)
        self._node = None
