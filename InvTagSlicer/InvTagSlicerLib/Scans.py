"""The scans that the input table names: checked, placed in the world, and written out for the engine."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.core.lazy import LazySequence
from InvTagLogic.core.study import Series, Study
from InvTagLogic.io.volumes import write_volume

from . import Database
from .Conversions import framesOfMultiVolume, linearToWorld, volumeOf
from .Parameters import Column, InputTable
from .Patients import commonOwner, proxyOf

FRAME_TIME = "InvTag.FrameTimeMs"
SLICE_THICKNESS = "InvTag.SliceThicknessMm"
MULTI_VOLUME = "vtkMRMLMultiVolumeNode"
_PARALLEL = 0.98
_USUAL_THICKNESS_MM = 8.0
_MS_PER_UNIT = {"ms": 1.0, "s": 1000.0}


@dataclass(frozen=True)
class Scan:
    """One series. Its frames share their voxels with the scene's volumes, or are read when asked for."""

    frames: Sequence[Volume]
    timesMs: list[float] | None
    sliceThicknessMm: float | None

    def writeFrame(self, frame: int, path: Path) -> None:
        """As NIfTI with a dcm2niix sidecar. The same frame always gives the same bytes, so a run can resume."""
        volume = self.frames[frame]
        write_volume(Volume(volume.voxels.astype(np.float32, copy=False), volume.grid), path)
        facts = {"TriggerDelayTime": self.timesMs and self.timesMs[frame], "SliceThickness": self.sliceThicknessMm}
        known = {name: value for name, value in facts.items() if value is not None}
        path.with_suffix(".json").write_text(json.dumps(known), encoding="ascii")


def scansIn(table: InputTable) -> list[Scan]:
    """Raises InputError with the first thing that is missing or mismatched."""
    if table.isEmpty:
        raise InputError(_("Choose the tagged scans: a study, a folder, what is in the scene, or a sample."))
    commonOwner(table.nodes)
    Database.requireOneStudy(table.nodes)
    rows = [row for c in table.columns if not c.sequence for row, volume in enumerate(c.volumes) if volume]
    scans = [scanOf(column, number, max(rows, default=-1) + 1) for number, column in enumerate(table.columns, 1)]
    _refuseRepeats(table)
    for number, scan in enumerate(scans[1:], 2):
        if len(scan.frames) != len(scans[0].frames):
            message = _("Series {series} has {count} frames, and series 1 has {first}. They must have the same number.")
            raise InputError(message.format(series=number, count=len(scan.frames), first=len(scans[0].frames)))
        if areOtherSlices(scan, scans[0]):
            message = _("Series {series} is another slice than series 1. The table takes tag directions of one plane.")
            raise InputError(message.format(series=number))
        if not overlap(scan.frames[0].grid, scans[0].frames[0].grid):
            message = _("Series {series} does not overlap series 1. Check that they are scans of the same body.")
            raise InputError(message.format(series=number))
    if len(scans[0].frames) < 2:
        raise InputError(_("There is only one frame. Motion needs two or more: add a frame."))
    return scans


def studyOf(scans: list[Scan]) -> Study:
    series = [Series(str(n), s.frames[0].grid, [frame.voxels for frame in s.frames]) for n, s in enumerate(scans, 1)]
    return Study(tuple(series))


def scansOfStudy(study: Study) -> list[Scan]:
    def scan(series: Series) -> Scan:
        frames = LazySequence(len(series.frames), lambda number: Volume(series.frames[number], series.grid))
        return Scan(frames, list(study.frame_times_ms or ()) or None, series.slice_thickness_mm)

    return list(map(scan, study.series))


def holdsScalarVolumes(sequence: slicer.vtkMRMLSequenceNode) -> bool:
    return sequence.GetNumberOfDataNodes() > 0 and sequence.GetDataNodeClassName() == "vtkMRMLScalarVolumeNode"


def scanOf(column: Column, number: int, usedRows: int) -> Scan:
    if column.isEmpty:
        raise InputError(_("Series {series} is empty. Choose its scans, or remove the series.").format(series=number))
    if column.sequence and column.sequence.IsA(MULTI_VOLUME):
        nodes = [column.sequence]
        frames, times = framesOfMultiVolume(nodes[0], _toWorld(nodes[0], nodes[0])), _triggerTimes(nodes[0])
    elif sequence := column.sequence:
        if not holdsScalarVolumes(sequence):
            message = _('The sequence "{name}" does not hold scalar volumes. Choose another for series {series}.')
            raise InputError(message.format(name=sequence.GetName(), series=number))
        nodes = [sequence.GetNthDataNode(n) for n in range(sequence.GetNumberOfDataNodes())]
        frames = [_placed(node, proxyOf(sequence) or node) for node in nodes]
        msPerUnit = _MS_PER_UNIT.get(sequence.GetIndexUnit())
        times = _times([sequence.GetNthIndexValue(n) for n in range(len(nodes))], msPerUnit) if msPerUnit else None
        times = times or _triggerTimes(sequence)
    else:
        nodes = column.volumes[:usedRows]
        if None in nodes:
            message = _("Series {series} has no volume for frame {frame}. Choose one, or remove the frame.")
            raise InputError(message.format(series=number, frame=nodes.index(None)))
        frames = [_placed(node, node) for node in nodes]
        times = _times([node.GetAttribute(FRAME_TIME) for node in nodes], 1.0)
    for frame, volume in enumerate(frames):
        if not volume.grid.matches(frames[0].grid):
            message = _(
                "Frame {frame} of series {series} differs from frame 0 in size, spacing or position. "
                "Check that it belongs to this series, and that all its frames are under the same transform."
            )
            raise InputError(message.format(series=number, frame=frame))
    thickness = nodes[0].GetAttribute(SLICE_THICKNESS) or Database.sliceThicknessMm(nodes[0])
    return Scan(frames, times if times and len(times) == len(frames) else None, float(thickness) if thickness else None)


def _placed(node: slicer.vtkMRMLVolumeNode, shownAs: slicer.vtkMRMLVolumeNode) -> Volume:
    return volumeOf(node, _toWorld(node, shownAs))


def _toWorld(node: slicer.vtkMRMLVolumeNode, shownAs: slicer.vtkMRMLVolumeNode) -> np.ndarray:
    image = node.GetImageData()
    hasVoxels = image is not None and image.GetPointData().GetScalars() is not None
    if not hasVoxels or (image.GetNumberOfScalarComponents() != 1 and not node.IsA(MULTI_VOLUME)):
        raise InputError(_('"{name}" holds no grey-scale image. Choose another volume.').format(name=shownAs.GetName()))
    toWorld = linearToWorld(shownAs.GetParentTransformNode())
    if toWorld is None:
        message = _('"{name}" is under a transform that warps it. Remove that transform, or harden it.')
        raise InputError(message.format(name=shownAs.GetName()))
    return toWorld


def _triggerTimes(node: slicer.vtkMRMLNode) -> list[float] | None:
    """Slicer's DICOM module labels frames by whichever attribute tells them apart, such as the echo time."""
    if node.GetAttribute("MultiVolume.FrameIdentifyingDICOMTagName") != "TriggerTime":
        return None
    return _times((node.GetAttribute("MultiVolume.FrameLabels") or "").split(","), 1.0)


def _times(texts: list[str], msPerUnit: float) -> list[float] | None:
    """None unless every frame has a time and they rise: reordered frames no longer have theirs."""
    try:
        times = [float(text) * msPerUnit for text in texts]
    except (TypeError, ValueError):
        return None
    return times if all(earlier < later for earlier, later in pairwise(times)) else None


def _refuseRepeats(table: InputTable) -> None:
    seen = set()
    for node in table.nodes:
        if node.GetID() in seen:
            raise InputError(_('"{name}" is in the table twice. Choose each scan once.').format(name=node.GetName()))
        seen.add(node.GetID())


def areOtherSlices(one: Scan, other: Scan, mayCross: bool = True) -> bool:
    """Whether both are single slices and show other tissue, as the levels of a short axis do."""
    first, second = one.frames[0].grid, other.frames[0].grid
    if 1 not in first.shape or 1 not in second.shape:
        return False
    across = first.shape.index(1)
    normal = first.axes[:, across]
    if abs(normal @ second.axes[:, second.shape.index(1)]) < _PARALLEL:
        return not mayCross
    thicknessMm = max(one.sliceThicknessMm or _USUAL_THICKNESS_MM, first.spacing_mm[across])
    return bool(abs(normal @ (second.centre_mm - first.centre_mm)) > thicknessMm / 2)


def overlap(one: Grid, other: Grid) -> bool:
    reach = one.spacing_mm.max() + other.spacing_mm.max()
    first, second = one.corners_mm, other.corners_mm
    return bool(np.all(first.min(0) <= second.max(0) + reach) and np.all(second.min(0) <= first.max(0) + reach))
