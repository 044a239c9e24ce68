"""The scans that the input table names: checked, placed in the world, and written out for the engine."""

from __future__ import annotations

import json
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.core.study import Series, Study
from InvTagLogic.io.volumes import write_volume

from .Conversions import linearToWorld, volumeOf
from .Parameters import Column, InputTable

FRAME_TIME = "InvTag.FrameTimeMs"
SLICE_THICKNESS = "InvTag.SliceThicknessMm"
_MS_PER_UNIT = {"ms": 1.0, "s": 1000.0}


@dataclass(frozen=True)
class Scan:
    """One series. Its frames share their voxels with the scene's volumes."""

    frames: list[Volume]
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
        raise InputError(_("Choose the tagged scans: load a folder or the sample, or fill the table."))
    rows = [row for c in table.columns if not c.sequence for row, volume in enumerate(c.volumes) if volume]
    scans = [_scan(column, number, max(rows, default=-1) + 1) for number, column in enumerate(table.columns, 1)]
    _refuseRepeats(table)
    for number, scan in enumerate(scans[1:], 2):
        if len(scan.frames) != len(scans[0].frames):
            message = _("Series {series} has {count} frames, and series 1 has {first}. They must have the same number.")
            raise InputError(message.format(series=number, count=len(scan.frames), first=len(scans[0].frames)))
        if not overlap(scan.frames[0].grid, scans[0].frames[0].grid):
            message = _("Series {series} does not overlap series 1. Check that they are scans of the same body.")
            raise InputError(message.format(series=number))
    if len(scans[0].frames) < 2:
        raise InputError(_("There is only one frame. Motion needs two or more: add a frame."))
    return scans


def studyOf(scans: list[Scan]) -> Study:
    series = [Series(str(n), s.frames[0].grid, [frame.voxels for frame in s.frames]) for n, s in enumerate(scans, 1)]
    return Study(tuple(series))


def holdsScalarVolumes(sequence: slicer.vtkMRMLSequenceNode) -> bool:
    return sequence.GetNumberOfDataNodes() > 0 and sequence.GetDataNodeClassName() == "vtkMRMLScalarVolumeNode"


def _scan(column: Column, number: int, usedRows: int) -> Scan:
    if column.isEmpty:
        raise InputError(_("Series {series} is empty. Choose its scans, or remove the series.").format(series=number))
    if sequence := column.sequence:
        if not holdsScalarVolumes(sequence):
            message = _('The sequence "{name}" does not hold scalar volumes. Choose another for series {series}.')
            raise InputError(message.format(name=sequence.GetName(), series=number))
        nodes = [sequence.GetNthDataNode(n) for n in range(sequence.GetNumberOfDataNodes())]
        browser = slicer.modules.sequences.logic().GetFirstBrowserNodeForSequenceNode(sequence)
        proxy = browser.GetProxyNode(sequence) if browser else None
        frames = [_placed(node, proxy or node) for node in nodes]
        msPerUnit = _MS_PER_UNIT.get(sequence.GetIndexUnit())
        times = _times([sequence.GetNthIndexValue(n) for n in range(len(nodes))], msPerUnit) if msPerUnit else None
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
    thickness = nodes[0].GetAttribute(SLICE_THICKNESS)
    return Scan(frames, times, float(thickness) if thickness else None)


def _placed(node: slicer.vtkMRMLVolumeNode, shownAs: slicer.vtkMRMLVolumeNode) -> Volume:
    image = node.GetImageData()
    if image is None or image.GetPointData().GetScalars() is None or image.GetNumberOfScalarComponents() != 1:
        raise InputError(_('"{name}" holds no grey-scale image. Choose another volume.').format(name=shownAs.GetName()))
    toWorld = linearToWorld(shownAs.GetParentTransformNode())
    if toWorld is None:
        message = _('"{name}" is under a transform that warps it. Remove that transform, or harden it.')
        raise InputError(message.format(name=shownAs.GetName()))
    return volumeOf(node, toWorld)


def _times(texts: list[str], msPerUnit: float) -> list[float] | None:
    """None unless every frame has a time and they rise: reordered frames no longer have theirs."""
    try:
        times = [float(text) * msPerUnit for text in texts]
    except (TypeError, ValueError):
        return None
    return times if all(earlier < later for earlier, later in pairwise(times)) else None


def _refuseRepeats(table: InputTable) -> None:
    seen = set()
    for column in table.columns:
        for node in filter(None, [column.sequence] if column.sequence else column.volumes):
            if node.GetID() in seen:
                raise InputError(
                    _('"{name}" is in the table twice. Choose each scan once.').format(name=node.GetName())
                )
            seen.add(node.GetID())


def overlap(one: Grid, other: Grid) -> bool:
    reach = one.spacing_mm.max() + other.spacing_mm.max()
    first, second = one.corners_mm, other.corners_mm
    return bool(np.all(first.min(0) <= second.max(0) + reach) and np.all(second.min(0) <= first.max(0) + reach))
