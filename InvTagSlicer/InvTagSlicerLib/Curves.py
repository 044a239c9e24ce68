"""Curves over time, as Slicer tables and plots."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import slicer
import vtk
from slicer.i18n import tr as _
from vtk.util import numpy_support

from InvTagLogic.core.errors import InputError

from .Drawings import curveOf, pointsOf, regionsOf
from .ResultNodes import ResultNodes
from .Steps import Blocking, Steps, inThread
from .Views import setLayout

if TYPE_CHECKING:
    from InvTagLogic.analysis.cardiac.strain import CardiacStrain
    from InvTagLogic.analysis.regions import RegionRow

_PALETTE = [(0.0, 0.45, 0.70), (0.84, 0.37, 0.0), (0.0, 0.62, 0.45), (0.80, 0.47, 0.65), (0.90, 0.62, 0.0)]
_PALETTE += [(0.34, 0.71, 0.91), (0.35, 0.35, 0.35)]


def measureLabels(nodes: ResultNodes) -> dict[str, str]:
    """What can be plotted for a region, by name."""
    measures = nodes.info.get("strain", {}).get("measures", {})
    labels = {name: m["label"] + (f" ({m['unit']})" if m["unit"] else "") for name, m in measures.items()}
    return labels | {"displacement": _("Displacement (mm)")}


@Blocking
def regionCurves(nodes: ResultNodes, regions: slicer.vtkMRMLNode) -> Steps[list[RegionRow]]:
    """For a segmentation or label map on frame 0. The curves also go into the result's report."""
    from InvTagLogic.analysis.regions import region_curves
    from InvTagLogic.analysis.report.page import add_regions

    nodes.requireSameOwner(regions)
    rows = yield from inThread(region_curves, (yield from nodes.reading()), regionsOf(regions))
    yield from _addToReport(nodes, lambda report: add_regions(report, rows))
    return rows


def showRegionCurves(nodes: ResultNodes, rows: Sequence[RegionRow], measure: str) -> slicer.vtkMRMLPlotChartNode:
    curves = []
    for number, region in enumerate(dict.fromkeys(row.region for row in rows)):
        own = [row for row in rows if row.region == region and row.measure == measure]
        curves.append((_("{region}: mean").format(region=region), [row.mean for row in own], number, False))
        curves.append((_("{region}: 95th percentile").format(region=region), [row.p95 for row in own], number, True))
    return _show(nodes, "Region", _("Region curves"), rows, measureLabels(nodes)[measure], curves)


@Blocking
def cardiacStrain(
    nodes: ResultNodes,
    wall: slicer.vtkMRMLNode | None = None,
    endocardium: Sequence[slicer.vtkMRMLMarkupsCurveNode] = (),
    epicardium: Sequence[slicer.vtkMRMLMarkupsCurveNode] = (),
    insertion: slicer.vtkMRMLMarkupsNode | None = None,
    level: str | None = None,
) -> Steps[CardiacStrain]:
    """From a segmentation of the wall, or else a closed curve of each kind per slice. Also goes into the report."""
    from InvTagLogic.analysis.cardiac.strain import cardiac_strain
    from InvTagLogic.analysis.cardiac.wall import Wall
    from InvTagLogic.analysis.report.page import add_cardiac

    nodes.requireSameOwner(wall, *endocardium, *epicardium, insertion)
    if wall:
        regions = regionsOf(wall)
        if len(regions) > 1:
            message = _(
                '"{name}" has {count} regions. Copy the wall of the left ventricle to a segmentation of its own.'
            )
            raise InputError(message.format(name=wall.GetName(), count=len(regions)))
        shape = Wall.from_mask(regions[0].mask)
    else:
        shape = Wall.from_contours([curveOf(c) for c in endocardium], [curveOf(c) for c in epicardium])
    point = pointsOf(insertion)[0] if insertion else None
    strain = yield from inThread(cardiac_strain, (yield from nodes.reading()), shape, point, level)
    yield from _addToReport(nodes, lambda report: add_cardiac(report, strain))
    return strain


def showCardiacCurves(nodes: ResultNodes, strain: CardiacStrain, measure: str) -> slicer.vtkMRMLPlotChartNode:
    from InvTagLogic.analysis.cardiac.strain import CARDIAC_MEASURES

    curves = [
        (segment, [getattr(row, measure) for row in strain.rows if row.segment == segment], number - 1, number > 0)
        for number, segment in enumerate(dict.fromkeys(row.segment for row in strain.rows))
    ]
    return _show(nodes, "Cardiac", _("Cardiac strain"), strain.rows, CARDIAC_MEASURES[measure], curves)


def _addToReport(nodes: ResultNodes, add: Callable[[Path], None]) -> Steps[None]:
    try:
        yield from inThread(add, nodes.folder / "report.html")
    except InputError as error:  # a result on a read-only share still gets its curves
        logging.warning("The curves were not added to the report: %s", error)


def _show(
    nodes: ResultNodes,
    role: str,
    name: str,
    rows: Sequence[Any],
    yTitle: str,
    curves: list[tuple[str, list[float], int, bool]],
) -> slicer.vtkMRMLPlotChartNode:
    """Each curve is its name, its values, the number of its colour, and whether it is dashed."""
    name, times = nodes.named(name), nodes.info.get("frame_times_ms")
    xTitle = _("Time (ms)") if times else _("Frame")
    tidy = nodes.find(f"{role}Table") or nodes.add(slicer.vtkMRMLTableNode(), name, f"{role}Table")
    _fill(tidy, {field: values for field, *values in zip(rows[0]._fields, *rows, strict=True) if None not in values})
    plotted = nodes.find(f"{role}Plotted")
    plotted = plotted or nodes.add(
        slicer.vtkMRMLTableNode(), _("{name} as plotted").format(name=name), f"{role}Plotted"
    )
    _fill(plotted, {xTitle: times or range(nodes.info["frames"])} | {curve[0]: curve[1] for curve in curves})

    chart = nodes.find(f"{role}Chart")
    chart = chart or nodes.add(slicer.vtkMRMLPlotChartNode(), _("{name} plot").format(name=name), f"{role}Chart")
    for old in [chart.GetNthPlotSeriesNode(n) for n in range(chart.GetNumberOfPlotSeriesNodes())]:
        slicer.mrmlScene.RemoveNode(old)
    chart.RemoveAllPlotSeriesNodeIDs()
    for title, _values, colour, dashed in curves:
        series = nodes.add(slicer.vtkMRMLPlotSeriesNode(), title)
        series.SetName(title)  # the legend shows it, so it goes without a number to make it unique
        series.SetAndObserveTableNodeID(plotted.GetID())
        series.SetXColumnName(xTitle)
        series.SetYColumnName(title)
        series.SetPlotType(series.PlotTypeScatter)
        series.SetLineStyle(series.LineStyleDash if dashed else series.LineStyleSolid)
        series.SetMarkerStyle(series.MarkerStyleNone if dashed else series.MarkerStyleCircle)
        series.SetColor(*_PALETTE[colour % len(_PALETTE)])
        chart.AddAndObservePlotSeriesNodeID(series.GetID())
    chart.SetXAxisTitle(xTitle)
    chart.SetYAxisTitle(yTitle)

    setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutFourUpPlotTableView)
    application = slicer.app.applicationLogic()
    application.GetSelectionNode().SetActivePlotChartID(chart.GetID())
    application.GetSelectionNode().SetActiveTableID(tidy.GetID())
    application.PropagatePlotChartSelection()
    application.PropagateTableSelection()
    return chart


def _fill(table: slicer.vtkMRMLTableNode, columns: dict[str, Sequence[Any]]) -> None:
    with slicer.util.NodeModify(table):
        table.RemoveAllColumns()
        for name, values in columns.items():
            if isinstance(values[0], str):
                column = vtk.vtkStringArray()
                for value in values:
                    column.InsertNextValue(value)
            else:
                column = numpy_support.numpy_to_vtk(np.array(values, float), deep=True)
            column.SetName(name)
            table.AddColumn(column)
        table.SetUseColumnTitleAsColumnHeader(True)
        table.SetLocked(True)
