"""The wall of each plane: a file in its result folder, and a segmentation in the scene to correct it in."""

from __future__ import annotations

import hashlib

import numpy as np
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError

from .Conversions import volumeOfLabelmap
from .ResultNodes import ResultNodes

WALL_FILE = "wall.seg.nrrd"
WALL_SEGMENT = "LV wall"
_VIEWS = ("vtkMRMLSliceNodeRed", "vtkMRMLSliceNodeYellow")


def wallOf(nodes: ResultNodes) -> slicer.vtkMRMLSegmentationNode:
    """Made when first asked for. Where no wall was found, it is an empty segment to draw in."""
    if existing := nodes.find("Wall"):
        return existing
    wall = nodes.add(slicer.vtkMRMLSegmentationNode(), nodes.named(_("Wall")), "Wall")
    display = wall.GetDisplayNode()
    display.SetVisibility(False)
    display.SetOpacity2DFill(0.25)
    for view in _VIEWS:
        display.AddViewNodeID(view)
    _read(nodes, wall)
    return wall


def saveIfEdited(nodes: ResultNodes) -> None:
    if not isEdited(nodes):
        return
    wall = wallOf(nodes)
    partial = nodes.folder / f".{WALL_FILE}"
    storage = slicer.vtkMRMLSegmentationStorageNode()
    storage.SetFileName(str(partial))
    if not storage.WriteData(wall):
        message = _("The wall could not be written into {folder}. Check that you may write there.")
        raise InputError(message.format(folder=nodes.folder))
    partial.replace(nodes.folder / WALL_FILE)
    nodes.node.SetParameter("wallDigest", _digest(wall))


def reloadUnlessEdited(nodes: ResultNodes) -> None:
    """The file may have been written by the engine, or by another program."""
    if (wall := nodes.find("Wall")) and not isEdited(nodes):
        _read(nodes, wall)


def _read(nodes: ResultNodes, wall: slicer.vtkMRMLSegmentationNode) -> None:
    file, segmentation = nodes.folder / WALL_FILE, wall.GetSegmentation()
    if file.is_file():
        # Not a storage node of the wall's own, through which saving the scene would move or overwrite the file.
        storage, read = slicer.vtkMRMLSegmentationStorageNode(), slicer.vtkMRMLSegmentationNode()
        storage.SetFileName(str(file))
        slicer.mrmlScene.AddNode(read)
        wasRead = storage.ReadData(read)
        if wasRead:
            segmentation.DeepCopy(read.GetSegmentation())
        slicer.mrmlScene.RemoveNode(read)
        if not wasRead:
            raise InputError(_("{file} cannot be read. Delete it, and measure again.").format(file=file))
    if not segmentation.GetSegmentIdBySegmentName(WALL_SEGMENT):
        segmentation.AddEmptySegment("", WALL_SEGMENT, (0.85, 0.3, 0.25))
    wall.SetReferenceImageGeometryParameterFromVolumeNode(nodes.cine)
    nodes.node.SetParameter("wallDigest", _digest(wall))


def isEdited(nodes: ResultNodes) -> bool:
    """Since it was read or written. Not Slicer's own flag, which saving the scene clears."""
    wall = nodes.find("Wall")
    return wall is not None and _digest(wall) != nodes.node.GetParameter("wallDigest")


def _digest(wall: slicer.vtkMRMLSegmentationNode) -> str:
    digest, segmentation = hashlib.sha256(), wall.GetSegmentation()
    for key in segmentation.GetSegmentIDs():
        digest.update(segmentation.GetSegment(key).GetName().encode())
        labelmap = slicer.vtkOrientedImageData()
        if wall.GetBinaryLabelmapRepresentation(key, labelmap) and not labelmap.IsEmpty():
            drawn = volumeOfLabelmap(labelmap, np.eye(4))
            digest.update(np.rint(10 * drawn.grid.positions(np.argwhere(drawn.voxels))).astype(np.int64).tobytes())
    return digest.hexdigest()
