"""What can be laid over the cine and the scans. Each overlay is made when first shown, and then stays in the scene."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import slicer
import vtk
from slicer.i18n import tr as _

from InvTagLogic.analysis.tissue import is_followed
from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.core.lazy import LazySequence
from InvTagLogic.io.result_layout import CONFIDENCE

from .Conversions import gridOf, transformNode, volumeNode
from .ResultNodes import OUTPUT, ResultNodes
from .Steps import Blocking, Steps, converted, inThread
from .Walls import WALL_FILE, wallOf

if TYPE_CHECKING:
    from InvTagLogic.core.result import Result

SCAN_VIEW, CINE_VIEW = "Red", "Yellow"
_RISING = [(0.10, 0.10, 0.55), (0.00, 0.55, 0.75), (0.30, 0.80, 0.35), (1.00, 0.90, 0.15), (1.00, 0.25, 0.10)]
_DIVERGING = [(0.10, 0.30, 1.00), (0.92, 0.92, 0.92), (1.00, 0.15, 0.10)]
_TRUST = [(0.85, 0.10, 0.10), (1.00, 0.85, 0.15), (0.10, 0.55, 0.85)]
_SCALES = {"confidence": {"unit": "", "range": (0.0, 1.0)}, "anatomy_uncertainty": {"unit": ""}}
_YELLOW, _ORANGE = (1.0, 0.85, 0.1), (1.0, 0.35, 0.0)
_FINE_LINE_VOXELS = 2_000_000


def overlayLabels(nodes: ResultNodes) -> dict[str, str]:
    """The overlays that this result has, by name."""
    labels = {"none": _("None"), "arrows": _("Arrows"), "grid": _("Deformed grid"), "displacement": _("Displacement")}
    labels |= {name: measure["label"] for name, measure in nodes.info.get("strain", {}).get("measures", {}).items()}
    if CONFIDENCE.format(0) in nodes.info.get("contents", ()):
        labels["confidence"] = _("Confidence")
    if nodes.find("Wall") or (nodes.folder / WALL_FILE).is_file():
        labels["wall"] = _("Wall")
    if "uncertainty/anatomy.nrrd" in nodes.info.get("contents", ()):
        labels["motion_uncertainty"] = _("Uncertainty of the motion")
        labels["anatomy_uncertainty"] = _("Uncertainty of the anatomy")
    return labels


@Blocking
def make(nodes: ResultNodes, name: str) -> Steps[slicer.vtkMRMLDisplayableNode | None]:
    """The node that shows an overlay."""
    if name not in (labels := overlayLabels(nodes)):
        message = _('There is no overlay "{name}". Choose one of: {names}.')
        raise InputError(message.format(name=name, names=", ".join(labels)))
    if name == "none":
        return None
    if name == "grid":
        return deformedGrid(nodes)
    if name == "wall":
        wallOf(nodes).SetAndObserveTransformNodeID(nodes.referenceToFrame.GetID())
        return wallOf(nodes)
    return (yield from arrows.steps(nodes) if name == "arrows" else colourMap.steps(nodes, name))


@Blocking
def arrows(nodes: ResultNodes) -> Steps[slicer.vtkMRMLTransformNode]:
    """The motion of tissue only: Slicer would otherwise draw arrows all over the air."""
    if existing := nodes.find("Arrows"):
        return existing
    result = yield from nodes.reading()
    tissue = yield from inThread(_tissue, result, 0)

    def inTissue(frame: int) -> Volume:
        field = result.from_reference[frame]
        shown = tissue & is_followed(result, frame, field.grid.all_positions() + field.voxels)
        # Beyond its grid a field keeps its edge value, so the edge must be zero.
        voxels = np.pad(field.voxels * shown[..., None], [(1, 1)] * 3 + [(0, 0)])
        grid = field.grid
        return Volume(voxels, Grid.from_axes(voxels.shape[:3], grid.axes, grid.spacing_mm, grid.positions(-np.ones(3))))

    frames = yield from converted(LazySequence(len(result.cine), inTissue), partial(transformNode, toParent=True))
    if existing := nodes.find("Arrows"):  # other work made it meanwhile
        return existing
    proxy = nodes.addSequence(frames, _("Arrows (for display only)"), "Arrows")
    display = _plainLines(proxy, slicer.vtkMRMLTransformDisplayNode.VIS_MODE_GLYPH)
    display.SetGlyphSpacingMm(_patternSpacingMm(nodes))
    display.SetGlyphDisplayRangeMinMm(0.1)
    return proxy


def deformedGrid(nodes: ResultNodes) -> slicer.vtkMRMLTransformNode:
    transform = nodes.referenceToFrame
    if transform.GetDisplayNode().GetVisualizationMode() != slicer.vtkMRMLTransformDisplayNode.VIS_MODE_GRID:
        display = _plainLines(transform, slicer.vtkMRMLTransformDisplayNode.VIS_MODE_GRID)
        display.SetGridSpacingMm(1.5 * _patternSpacingMm(nodes))
        display.SetGridResolutionMm(0.5 * _patternSpacingMm(nodes))
    return transform


@Blocking
def colourMap(nodes: ResultNodes, name: str) -> Steps[slicer.vtkMRMLScalarVolumeNode]:
    """A map at the current frame's positions, with a legend and one colour range for all frames."""
    role, label = f"Map_{name}", overlayLabels(nodes)[name]
    if existing := nodes.find(role):
        return existing
    result = yield from nodes.reading()
    measure = nodes.info.get("strain", {}).get("measures", {}).get(name, _SCALES.get(name, {}))
    unit, isStill = measure.get("unit", "mm"), name == "anatomy_uncertainty"
    lazy = LazySequence(1 if isStill else len(result.cine), partial(_map, result, name))
    maps: list[Volume] = yield from inThread(list, lazy)
    low, high = measure.get("range") or (0.0, (yield from inThread(_topOfRange, maps)))
    frames = yield from converted(maps, volumeNode)
    if existing := nodes.find(role):  # other work made it meanwhile
        return existing
    if isStill:
        node = frames[0]
        node.SetAttribute(OUTPUT, "true")
        nodes.add(node, nodes.named(label), role).SetAndObserveTransformNodeID(nodes.referenceToFrame.GetID())
    else:
        node = nodes.addSequence(frames, label, role)

    display = node.GetDisplayNode()
    display.AutoWindowLevelOff()
    display.SetWindowLevelMinMax(low, high)
    stops = _DIVERGING if low < 0 < high else _RISING[::-1] if low < 0 else _RISING
    stops = _TRUST if name == "confidence" else stops
    display.SetAndObserveColorNodeID(_colourTable(label, stops).GetID())
    # Air is NaN, which lies within no threshold and so is left clear.
    display.SetThreshold(-1e9, 1e9)
    display.ApplyThresholdOn()
    legend = slicer.modules.colors.logic().AddDefaultColorLegendDisplayNode(node)
    # Slicer scales the title to fill its box, so that a single line would cover the cine.
    lines = textwrap.wrap(label, 18) + [f"({unit})"] * bool(unit)
    legend.SetTitleText("\n".join(lines if len(lines) > 1 else [" ", *lines]))
    legend.SetLabelFormat("%.3g")
    return node


@Blocking
def tagLines(
    nodes: ResultNodes, series: int, scan: slicer.vtkMRMLVolumeNode
) -> Steps[slicer.vtkMRMLLabelMapVolumeNode]:
    from InvTagLogic.analysis.tag_lines import tag_lines

    if existing := nodes.find(f"TagLines{series}"):
        return existing
    result = yield from nodes.reading()
    grid = _lineGrid(gridOf(scan, np.eye(4)), nodes.info["series"][series]["tags"])
    lines = LazySequence(len(result.cine), lambda frame: tag_lines(result, series, frame, grid))
    frames = yield from converted(lines, partial(volumeNode, labels=True))
    name = _("Tag lines of series {series}").format(series=series + 1)
    proxy = nodes.addSequence(frames, name, f"TagLines{series}")
    colours = _colourTable(name, [(0.0, 0.0, 0.0), _YELLOW], 2)
    colours.SetOpacity(0, 0.0)
    proxy.GetDisplayNode().SetAndObserveColorNodeID(colours.GetID())
    return proxy


def _lineGrid(scan: Grid, tags: list[dict[str, Any]]) -> Grid:
    """Finer than the scan if that is quick. A large scan gives up detail along its tags first."""
    own = scan.spacing_mm
    fine, coarse = np.where(own < 2 * own.min(), own / 2, own), np.maximum(own, 2.0)
    crossesTags = np.abs(np.array([tag["direction_lps"] for tag in tags]) @ scan.axes).max(0) > 0.3
    for spacingMm in (fine, np.where(crossesTags, fine, coarse)):
        if np.prod(scan.covering(spacingMm).shape) <= _FINE_LINE_VOXELS:
            return scan.covering(spacingMm)
    return scan.covering(np.where(crossesTags, own, coarse))


def _map(result: Result, name: str, frame: int) -> Volume:
    """NaN in air, and where the motion is only filled in."""
    if name == "anatomy_uncertainty":
        return _extra(result, "uncertainty/anatomy.nrrd")
    if name == "confidence":
        return result.confidence[frame] if result.confidence else _extra(result, CONFIDENCE.format(frame))
    if name == "displacement":
        field = result.to_reference[frame]
        values = Volume(np.linalg.norm(field.voxels, axis=-1), field.grid)
    elif name == "motion_uncertainty":
        grid, coarse = result.to_reference[frame].grid, _extra(result, f"uncertainty/motion_{frame:02}.nrrd")
        values = Volume(coarse.sample(grid.all_positions()), grid)
    else:
        values = _extra(result, f"strain/{name}_{frame:02}.nrrd")
    shown = _tissue(result, frame) & is_followed(result, frame, values.grid.all_positions())
    return Volume(np.where(shown, values.voxels, np.nan).astype(np.float32), values.grid)


def _tissue(result: Result, frame: int) -> np.ndarray:
    """On the grid of the motion. A result that was saved without its strain has no mask, and is shown whole."""
    path = f"strain/tissue_{frame:02}.nrrd"
    return _extra(result, path).voxels > 0 if path in result.extras else np.array(True)


def _extra(result: Result, path: str) -> Volume:
    volume = result.extras[path]() if path in result.extras else None
    if not isinstance(volume, Volume):
        raise InputError(_("{file} is missing from the result folder. Copy the whole folder again.").format(file=path))
    return volume


def _topOfRange(maps: list[Volume]) -> float:
    from InvTagLogic.analysis.strain_maps import round_up

    measured = [values for volume in maps if (values := volume.voxels[np.isfinite(volume.voxels)]).size]
    return round_up(max([1e-3, *(float(np.percentile(values, 99)) for values in measured)]))


def _patternSpacingMm(nodes: ResultNodes) -> float:
    grid = gridOf(nodes.anatomy, np.eye(4))
    return float(np.clip(round(max(grid.spacing_mm * grid.shape) / 20), 3, 8))


def _plainLines(transform: slicer.vtkMRMLTransformNode, mode: int) -> slicer.vtkMRMLTransformDisplayNode:
    """Slicer's own colours make motion under 1 mm dark grey, which is lost on a scan."""
    colours = vtk.vtkColorTransferFunction()
    colours.AddRGBPoint(0.0, *_ORANGE)
    colours.AddRGBPoint(100.0, *_ORANGE)
    # A slice view decides whether to draw a display node only when it first meets it, so this one is new.
    display = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLTransformDisplayNode")
    display.SetDisplayableOnlyInView(f"vtkMRMLSliceNode{CINE_VIEW}")
    display.SetColorMap(colours)
    display.SetVisualizationMode(mode)
    display.SetVisibility2D(True)
    display.SetSliceIntersectionThickness(2)
    display.SetVisibility3D(False)
    slicer.mrmlScene.RemoveNode(transform.GetDisplayNode())
    transform.SetAndObserveDisplayNodeID(display.GetID())
    return display


def _colourTable(name: str, stops: Sequence[Sequence[float]], count: int = 256) -> slicer.vtkMRMLColorTableNode:
    table = slicer.vtkMRMLColorTableNode()
    table.SetName(slicer.mrmlScene.GenerateUniqueName(_("{name} colours").format(name=name)))
    table.SetTypeToUser()
    table.SetNumberOfColors(count)
    table.GetLookupTable().SetTableRange(0, count - 1)
    channels = [np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(stops)), c) for c in np.transpose(stops)]
    for index, colour in enumerate(np.transpose(channels)):
        table.SetColor(index, str(index), *colour, 1.0)
    return slicer.mrmlScene.AddNode(table)
