"""What a user drew on the reference frame: read for the engine, and carried through the frames."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import slicer
from slicer.i18n import tr as _
from vtk.util import numpy_support

from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Volume

from .Conversions import FLIP, labelmapOf, volumeNode, volumeOf, volumeOfLabelmap
from .Following import referenceToWorld
from .ResultNodes import ResultNodes
from .Steps import Blocking, Steps, converted, inThread

if TYPE_CHECKING:
    from InvTagLogic.analysis.labels import Region
    from InvTagLogic.core.result import Result


def regionsOf(node: slicer.vtkMRMLNode) -> list[Region]:
    """The segments of a segmentation, or the values of a label map."""
    from InvTagLogic.analysis.labels import Region

    if node.IsA("vtkMRMLSegmentationNode"):
        segmentation = node.GetSegmentation()
        regions = [Region(segmentation.GetSegment(key).GetName(), mask) for key, mask in _segmentMasks(node).items()]
    else:
        labels = _labels(node)
        regions = [
            Region(_labelName(node, int(value)), _cropped(Volume(labels.voxels == value, labels.grid)))
            for value in np.unique(labels.voxels[labels.voxels != 0])
        ]
    if not regions:
        raise _nothingDrawn(node)
    return regions


def pointsOf(markup: slicer.vtkMRMLMarkupsNode) -> np.ndarray:
    """The control points, in LPS."""
    if not markup.GetNumberOfDefinedControlPoints():
        raise _nothingDrawn(markup)
    return _placed(markup, np.array([markup.GetNthControlPointPosition(n) for n in _definedPoints(markup)]))


def curveOf(curve: slicer.vtkMRMLMarkupsCurveNode) -> np.ndarray:
    """Points along the curve as Slicer draws it, in LPS."""
    if curve.GetNumberOfDefinedControlPoints() < 3:
        raise _nothingDrawn(curve)
    return _placed(curve, numpy_support.vtk_to_numpy(curve.GetCurvePoints().GetData()))


@Blocking
def carry(node: slicer.vtkMRMLNode, nodes: ResultNodes) -> Steps[slicer.vtkMRMLNode]:
    """A copy for each frame, on the result's browser. Returns the node that shows the current one."""
    from InvTagLogic.analysis.carry import carry_labels

    nodes.requireSameOwner(node)
    result = yield from nodes.reading()
    if node.IsA("vtkMRMLLabelMapVolumeNode"):
        carried = yield from inThread(lambda labels: list(carry_labels(result, labels)), _labels(node))
        frames = yield from converted(carried, partial(volumeNode, labels=True))
    elif node.IsA("vtkMRMLSegmentationNode"):
        frames = yield from _carriedSegmentations(node, result)
    elif node.IsA("vtkMRMLMarkupsNode") and not node.IsA("vtkMRMLMarkupsROINode"):
        frames = yield from _carriedMarkups(node, result)
    else:
        message = _('"{name}" cannot be copied to each frame. Use "Follow motion" for it.')
        raise InputError(message.format(name=node.GetName()))
    proxy = nodes.addSequence(frames, _("{name} (carried)").format(name=node.GetName()))
    if node.IsA("vtkMRMLLabelMapVolumeNode") and node.GetDisplayNode():
        proxy.GetDisplayNode().SetAndObserveColorNodeID(node.GetDisplayNode().GetColorNodeID())
    return proxy


def _carriedSegmentations(node: slicer.vtkMRMLSegmentationNode, result: Result) -> Steps[list[slicer.vtkMRMLNode]]:
    from InvTagLogic.analysis.carry import carry_labels

    masks = _segmentMasks(node)
    if not masks:
        raise _nothingDrawn(node)
    frames = [slicer.vtkMRMLSegmentationNode() for _frame in range(len(result.cine))]
    representation = slicer.vtkSegmentationConverter.GetSegmentationBinaryLabelmapRepresentationName()
    for key, mask in masks.items():
        drawn = node.GetSegmentation().GetSegment(key)
        masksByFrame = yield from inThread(lambda labels: list(carry_labels(result, labels)), mask)
        for frame, carried in zip(frames, masksByFrame, strict=True):
            segment = slicer.vtkSegment()
            segment.SetName(drawn.GetName())
            segment.SetColor(drawn.GetColor())
            segment.AddRepresentation(representation, labelmapOf(carried))
            frame.GetSegmentation().AddSegment(segment, key)
    return frames


def _carriedMarkups(markup: slicer.vtkMRMLMarkupsNode, result: Result) -> Steps[list[slicer.vtkMRMLNode]]:
    from InvTagLogic.analysis.tissue import in_view

    points = pointsOf(markup)
    if not in_view(result.from_reference[0].grid, points).all():
        message = _('A point of "{name}" lies outside the result, where no motion was measured. Move or delete it.')
        raise InputError(message.format(name=markup.GetName()))
    frames = []
    for positions in (yield from inThread(result.track, points)):
        frames.append(type(markup)())
        frames[-1].CopyContent(markup)
        for n, position in zip(_definedPoints(markup), positions * FLIP, strict=True):
            frames[-1].SetNthControlPointPosition(n, *position)
        frames[-1].SetLocked(True)
    return frames


def _segmentMasks(node: slicer.vtkMRMLSegmentationNode) -> dict[str, Volume]:
    """By segment ID, without the empty segments."""
    node.CreateBinaryLabelmapRepresentation()
    toWorld, masks = referenceToWorld(node), {}
    for key in node.GetSegmentation().GetSegmentIDs():
        labelmap = slicer.vtkOrientedImageData()
        if node.GetBinaryLabelmapRepresentation(key, labelmap) and not labelmap.IsEmpty():
            drawn = volumeOfLabelmap(labelmap, toWorld)
            if drawn.voxels.any():
                masks[key] = _cropped(Volume((drawn.voxels != 0).astype(np.uint8), drawn.grid))
    return masks


def _labels(node: slicer.vtkMRMLLabelMapVolumeNode) -> Volume:
    if node.GetImageData() is None:
        raise _nothingDrawn(node)
    return volumeOf(node, referenceToWorld(node))


def _labelName(node: slicer.vtkMRMLLabelMapVolumeNode, value: int) -> str:
    """From a colour table of the user's own. Slicer's default one would call every label 1 "tissue"."""
    colours = node.GetDisplayNode().GetColorNode() if node.GetDisplayNode() else None
    named = colours and not colours.GetSingletonTag() and 0 <= value < colours.GetNumberOfColors()
    return (colours.GetColorName(value) if colours and named else "") or f"label {value}"


def _cropped(mask: Volume) -> Volume:
    from InvTagLogic.analysis.labels import bounding_box, part_of

    first, last = bounding_box(mask.voxels)
    return Volume(mask.voxels[tuple(map(slice, first, last + 1))].copy(), part_of(mask.grid, first, last))


def _definedPoints(markup: slicer.vtkMRMLMarkupsNode) -> list[int]:
    points = range(markup.GetNumberOfControlPoints())
    return [n for n in points if markup.GetNthControlPointPositionStatus(n) == markup.PositionDefined]


def _placed(node: slicer.vtkMRMLMarkupsNode, pointsRas: np.ndarray) -> np.ndarray:
    toWorld = referenceToWorld(node)
    return (pointsRas @ toWorld[:3, :3].T + toWorld[:3, 3]) * FLIP


def _nothingDrawn(node: slicer.vtkMRMLNode) -> InputError:
    return InputError(_('"{name}" is empty or unfinished. Draw it on frame 0.').format(name=node.GetName()))
