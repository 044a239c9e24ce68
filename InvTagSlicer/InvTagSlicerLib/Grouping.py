"""Find series and frames among the scene's volumes and sequences, by name and geometry."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Grid

from .Conversions import gridOf
from .Parameters import Column, InputTable
from .ResultNodes import OUTPUT
from .Scans import holdsScalarVolumes

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_USUAL_SERIES = 3


@dataclass
class _Found:
    name: str
    loadOrder: int
    frameCount: int
    sequence: slicer.vtkMRMLSequenceNode | None
    volumesByNumber: dict[float, slicer.vtkMRMLScalarVolumeNode]


def tableFromScene() -> tuple[InputTable, str]:
    """The table, and a sentence on any series that were left out."""
    order = {node.GetID(): place for place, node in enumerate(slicer.mrmlScene.GetNodes())}
    found = [
        _Found(node.GetName(), order[node.GetID()], node.GetNumberOfDataNodes(), node, {})
        for node in slicer.util.getNodesByClass("vtkMRMLSequenceNode")
        if holdsScalarVolumes(node) and not node.GetAttribute(OUTPUT)
    ]
    for alike in _alike(_looseVolumes()):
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
    fullSets = [count for count, n in Counter(one.frameCount for one in found).items() if n >= _USUAL_SERIES]
    fitting = [one for one in found if one.frameCount == max(fullSets)] if fullSets else found
    taken = sorted(fitting, key=lambda one: (not fullSets and one.frameCount, one.loadOrder))[-_USUAL_SERIES:]
    leftOut = ", ".join(one.name for one in found if one not in taken)
    note = _("Series that were left out: {names}.").format(names=leftOut) if leftOut else ""
    return _table(sorted(taken, key=lambda one: one.name)), note


def _looseVolumes() -> list[slicer.vtkMRMLScalarVolumeNode]:
    browserOf = slicer.modules.sequences.logic().GetFirstBrowserNodeForProxyNode
    return [
        node
        for node in slicer.util.getNodesByClass("vtkMRMLScalarVolumeNode")
        if node.GetClassName() == "vtkMRMLScalarVolumeNode"
        and node.GetImageData()
        and not (node.GetHideFromEditors() or node.GetAttribute(OUTPUT) or browserOf(node))
    ]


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
