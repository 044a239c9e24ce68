"""The frame that a run finished last, laid over the slice views until the run ends."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError
from InvTagLogic.io.volumes import read_volume

from .Conversions import volumeNode
from .ResultNodes import OUTPUT


class FirstLook:
    def __init__(self) -> None:
        self._node: slicer.vtkMRMLScalarVolumeNode | None = None

    def show(self, frame: int, path: Path) -> Iterator[None]:
        """Yields wherever the event loop should get its turn: a whole head takes a quarter of a second to read."""
        pool = ThreadPoolExecutor(1)
        reading = pool.submit(read_volume, path)
        pool.shutdown(wait=False)
        # Waiting also hands the thread Python's lock, which Slicer keeps while it is idle.
        while wait([reading], timeout=0.02).not_done:
            yield
        try:
            new = volumeNode(reading.result())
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
