"""Find series and frames among the scene's volumes and sequences, by patient, name, geometry and tags."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Grid

from .Conversions import gridOf
from .Parameters import Column, InputTable
from .Patients import itemLabel, ownerItem
from .ResultNodes import OUTPUT
from .Scans import MULTI_VOLUME, Scan, areOtherSlices, holdsScalarVolumes, overlap, scanOf
from .Steps import Steps, finish, inThread
from .Views import shownVolume

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_USUAL_SERIES = 3


@dataclass(eq=False)
class _Found:
    name: str
    loadOrder: int
    frameCount: int
    sequence: slicer.vtkMRMLSequenceNode | None
    volumesByNumber: dict[float, slicer.vtkMRMLScalarVolumeNode]
    scan: Scan | None = None
    """None if it cannot be used as it is. The line beside Apply then says why."""


def scansByOwner() -> dict[int, list[slicer.vtkMRMLNode]]:
    """The volumes, multi-volumes and sequences that may be tagged scans, in the order of loading."""
    browserOf, owners = slicer.modules.sequences.logic().GetFirstBrowserNodeForProxyNode, defaultdict(list)
    for node in slicer.mrmlScene.GetNodes():
        if node.IsA("vtkMRMLSequenceNode"):
            isScan = holdsScalarVolumes(node)
        else:
            isVolume = node.GetClassName() in ("vtkMRMLScalarVolumeNode", MULTI_VOLUME) and node.GetImageData()
            isScan = isVolume and not (node.GetHideFromEditors() or browserOf(node))
        if isScan and not node.GetAttribute(OUTPUT):
            owners[ownerItem(node)].append(node)
    return dict(owners)


def currentScans() -> list[slicer.vtkMRMLNode]:
    """Those of the only patient in the scene, or else of the one in the red view."""
    scans = scansByOwner()
    if len(scans) < 2:
        return next(iter(scans.values()), [])
    if (shown := shownVolume()) and ownerItem(shown) in scans:
        return scans[ownerItem(shown)]
    message = _("The scene holds scans of: {names}. Choose one under Study, or show its scan in the red view.")
    raise InputError(message.format(names="; ".join(map(itemLabel, scans))))


def tableFromScene() -> tuple[InputTable, str]:
    return finish(tableOf(currentScans()))


def tableOf(nodes: list[slicer.vtkMRMLNode]) -> Steps[tuple[InputTable, str]]:
    """The tag directions of one plane or volume, and a sentence on any series that were left out."""
    order = {node.GetID(): place for place, node in enumerate(nodes)}
    found = [_Found(n.GetName(), order[n.GetID()], count, n, {}) for n in nodes if (count := _frameCount(n))]
    for alike in _alike([node for node in nodes if not _frameCount(node)]):
        for frames in _numberedFrames(alike):
            first = frames[min(frames)]
            found.append(_Found(first.GetName(), order[first.GetID()], len(frames), None, frames))
    found = sorted((one for one in found if one.frameCount > 1), key=lambda one: one.loadOrder)
    if not found:
        raise InputError(
            _(
                "No frames could be grouped. The frames of a series must have the same size and position, and names "
                'that differ only in a number, such as "axial_1" and "axial_2". Rename the volumes, choose them in '
                "the table, or load their folder."
            )
        )
    untagged = []
    for one in found:
        volumes = [one.volumesByNumber[number] for number in sorted(one.volumesByNumber)]
        with suppress(InputError):
            one.scan = scanOf(Column(one.sequence, [*volumes]), 1, len(volumes))
        if one.scan and (yield from inThread(_showsNoTags, one.scan)):
            untagged.append(one)
    if len(untagged) == len(found):
        message = _("No tags were seen in {names}. If they have some, choose them in the table.")
        raise InputError(message.format(names=", ".join(one.name for one in found)))
    tagged = [one for one in found if one not in untagged]
    place = max(([one for one in tagged if _showSameTissue(one, anchor)] for anchor in reversed(tagged)), key=len)
    fullSets = [count for count, n in Counter(one.frameCount for one in place).items() if n >= _USUAL_SERIES]
    fitting = [one for one in place if one.frameCount == max(fullSets)] if fullSets else place
    taken = sorted(fitting, key=lambda one: (not fullSets and one.frameCount, one.loadOrder))[-_USUAL_SERIES:]
    reasons = dict.fromkeys(tagged, _("another plane")) | dict.fromkeys(untagged, _("no tags"))
    leftOut = [one.name if one in place else f"{one.name} ({reasons[one]})" for one in found if one not in taken]
    note = _("Series that were left out: {names}.").format(names=", ".join(leftOut)) if leftOut else ""
    return _table(sorted(taken, key=lambda one: one.name)), note


def partsOfSeries(nodes: list[slicer.vtkMRMLNode]) -> list[slicer.vtkMRMLNode]:
    """All but the volumes that stand alone."""
    groups = _alike([node for node in nodes if not _frameCount(node)])
    return [node for node in nodes if _frameCount(node)] + [node for group in groups if group[1:] for node in group]


def _frameCount(node: slicer.vtkMRMLNode) -> int:
    """0 for a plain volume."""
    if node.IsA(MULTI_VOLUME):
        return node.GetImageData().GetNumberOfScalarComponents()
    return node.GetNumberOfDataNodes() if node.IsA("vtkMRMLSequenceNode") else 0


def _showsNoTags(scan: Scan) -> bool:
    from InvTagLogic.io.scans.tag_pattern import find_pattern

    frames = scan.frames
    return find_pattern(lambda n: frames[n].voxels.astype(np.float32), len(frames), frames[0].grid).tagged is False


def _showSameTissue(one: _Found, other: _Found) -> bool:
    if one.scan is None or other.scan is None:
        return True
    grids = one.scan.frames[0].grid, other.scan.frames[0].grid
    return overlap(*grids) and not areOtherSlices(one.scan, other.scan, mayCross=False)


def _alike(volumes: list[slicer.vtkMRMLScalarVolumeNode]) -> list[list[slicer.vtkMRMLScalarVolumeNode]]:
    """Volumes on one grid whose names differ only in numbers."""
    groups: list[tuple[list[str], Grid, list[slicer.vtkMRMLScalarVolumeNode]]] = []
    for node in volumes:
        words, grid = _NUMBER.split(node.GetName() or ""), gridOf(node, np.eye(4))
        group = next((group for group in groups if group[0] == words and group[1].matches(grid)), None)
        if group:
            group[2].append(node)
        else:
            groups.append((words, grid, [node]))
    return [nodes for words, _grid, nodes in groups if len(words) > 1]


def _numberedFrames(volumes: list[slicer.vtkMRMLScalarVolumeNode]) -> list[dict[float, slicer.vtkMRMLScalarVolumeNode]]:
    """Split into series. Of the numbers in a name, the one that varies most (or else the last) counts the frames."""
    numbers = [tuple(float(text) for text in _NUMBER.findall(node.GetName())) for node in volumes]
    distinct = [len(set(values)) for values in zip(*numbers, strict=True)]
    # A number that is new in every name, beside one that repeats, is a running count and tells no series apart.
    repeating = [place for place, count in enumerate(distinct) if 1 < count < len(set(numbers))]
    places = repeating if len(repeating) > 1 else range(len(distinct))
    framePlace = max(places, key=lambda place: (distinct[place], place))
    series: dict[tuple[float, ...], dict[float, slicer.vtkMRMLScalarVolumeNode]] = defaultdict(dict)
    for node, values in zip(volumes, numbers, strict=True):
        series[tuple(values[place] for place in repeating if place != framePlace)][values[framePlace]] = node
    return list(series.values())


def _table(found: list[_Found]) -> InputTable:
    fullest = max((sorted(one.volumesByNumber) for one in found), key=len)
    columns = []
    for one in found:
        # Where the series are numbered alike, a missing frame leaves a hole in its own row.
        rows = fullest if set(one.volumesByNumber) <= set(fullest) else sorted(one.volumesByNumber)
        columns.append(Column(one.sequence, [one.volumesByNumber.get(number) for number in rows]))
    return InputTable(columns)
