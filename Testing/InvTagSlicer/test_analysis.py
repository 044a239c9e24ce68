"""Curves, carrying, exports and the report, from the panel."""

import csv
import html
import shutil

import numpy as np
import pytest
import slicer

from .known import RAS, TIMES_MS, add_linear_transform, add_markup, add_volume, points_of, save_and_reopen

SHORTENING = [0, (0.95**2 - 1) / 2, (0.9**2 - 1) / 2]


@pytest.fixture
def opened(panel, tmp_path):
    """Curves are added to the report, so each test has its own copy."""

    def open_copy(body):
        panel.click("openResultButton", shutil.copytree(body.folder, tmp_path / "result"))
        return panel.logic.result

    return open_copy


def add_labels(body, middle, outer_mm, inner_mm=-1):
    distances = np.linalg.norm(body.grid.all_positions() - middle, axis=-1)
    voxels = ((inner_mm < distances) & (distances < outer_mm)).astype(np.uint8)
    return add_volume("drawn", voxels, body.grid, "vtkMRMLLabelMapVolumeNode")


def as_segmentation(labels, name):
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode")
    node.CreateDefaultDisplayNodes()
    assert slicer.vtkSlicerSegmentationsModuleLogic.ImportLabelmapToSegmentationNode(labels, node)
    node.GetSegmentation().GetNthSegment(0).SetName(name)
    return node


def add_circle(body, radius_mm):
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    offsets = np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)
    return add_markup(body.centre + radius_mm * offsets, "vtkMRMLMarkupsClosedCurveNode")


def plotted():
    """The curves of the chart in view, by name."""
    selection = slicer.app.applicationLogic().GetSelectionNode()
    chart, curves = slicer.mrmlScene.GetNodeByID(selection.GetActivePlotChartID()), {}
    for series in map(chart.GetNthPlotSeriesNode, range(chart.GetNumberOfPlotSeriesNodes())):
        table = series.GetTableNode()
        assert list(slicer.util.arrayFromTableColumn(table, series.GetXColumnName())) == list(TIMES_MS)
        curves[series.GetName()] = slicer.util.arrayFromTableColumn(table, series.GetYColumnName())
    return curves


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_region_curves_as_a_plot_a_table_a_csv_file_and_in_the_report(panel, opened, oblique, tmp_path):
    result = opened(oblique)
    panel.choose("regionsSelector", as_segmentation(add_labels(oblique, oblique.centre, 6), "=Kern ü"))
    panel.click("plotRegionsButton")
    panel.choose("regionMeasureBox", "Volume change")
    panel.click("plotRegionsButton")
    assert list(plotted()) == ["=Kern ü: mean", "=Kern ü: 95th percentile"]
    assert plotted()["=Kern ü: mean"] == pytest.approx([0, 1.05 * 0.97 - 1, 1.1 * 0.94 - 1], abs=1e-3)
    panel.click("saveRegionsButton", tmp_path / "curves.csv")
    rows = read_csv(tmp_path / "curves.csv")
    assert len(rows) == result.find("RegionTable").GetNumberOfRows()
    assert rows[0]["region"] == "'=Kern ü"
    panel.click("reportButton")
    assert "=Kern ü" in html.unescape(panel.user.opened.pop().read_text(encoding="utf-8"))
    save_and_reopen(tmp_path / "scene.mrb")
    assert len(plotted()) == 2
    panel.click("plotRegionsButton")


def test_a_label_map_gives_a_region_for_each_value_and_is_no_single_wall(panel, opened, heart):
    opened(heart)
    labels = add_labels(heart, heart.centre, 20)
    slicer.util.arrayFromVolume(labels)[:, 32:] *= 7
    panel.choose("regionsSelector", labels)
    panel.click("plotRegionsButton")
    assert list(plotted())[::2] == ["label 1: mean", "label 7: mean"]
    panel.choose("wallSelector", labels)
    panel.click("plotCardiacButton")
    assert "has 2 regions" in panel.user.errors.pop()


def test_what_cannot_be_carried_is_refused_with_the_remedy(panel, opened, scene, heart):
    opened(heart)
    for node, words in (
        (scene.AddNewNodeByClass("vtkMRMLModelNode"), "Follow motion"),
        (scene.AddNewNodeByClass("vtkMRMLMarkupsLineNode"), "empty or unfinished"),
        (add_markup(heart.centre + 100), "outside the result"),
    ):
        panel.choose("drawingSelector", node)
        panel.click("carryButton")
        assert words in panel.user.errors.pop()


def test_an_empty_segmentation_is_refused_by_name(panel, opened, scene, heart):
    opened(heart)
    panel.choose("regionsSelector", scene.AddNewNodeByClass("vtkMRMLSegmentationNode", "Nothing"))
    panel.click("plotRegionsButton")
    assert '"Nothing" is empty' in panel.user.errors.pop()


def test_follow_motion_from_the_panel(panel, opened, oblique):
    opened(oblique).browser.SetSelectedItemNumber(2)
    markup = add_markup(oblique.centre)
    panel.choose("drawingSelector", markup)
    panel.click("followCheckBox")
    assert points_of(markup)[0] == pytest.approx(oblique.forward(oblique.centre, 2), abs=0.05)
    panel.click("followCheckBox")
    assert points_of(markup)[0] == pytest.approx(oblique.centre)


def _middle(node):
    if node.IsA("vtkMRMLMarkupsNode"):
        return points_of(node)[0]
    if node.IsA("vtkMRMLSegmentationNode"):
        labels = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLLabelMapVolumeNode")
        slicer.vtkSlicerSegmentationsModuleLogic.ExportAllSegmentsToLabelmapNode(node, labels)
        node = labels
    to_ras = slicer.util.vtkMatrixFromArray(np.eye(4))
    node.GetIJKToRASMatrix(to_ras)
    return to_ras.MultiplyPoint([*np.argwhere(slicer.util.arrayFromVolume(node).T).mean(0), 1])[:3] * RAS


@pytest.mark.parametrize("kind", ["markup", "labels", "segmentation"])
def test_a_drawing_is_copied_to_each_frame_from_where_its_transform_puts_it(panel, opened, oblique, tmp_path, kind):
    opened(oblique)
    drawn_at, shift = oblique.centre + np.array([2, 1, 0]), np.eye(4)
    shift[:3, 3] = 3, 0, -2
    node = add_markup(drawn_at) if kind == "markup" else add_labels(oblique, drawn_at, 5)
    node = as_segmentation(node, "ball") if kind == "segmentation" else node
    add_linear_transform(shift, node)
    panel.choose("drawingSelector", node)
    panel.click("carryButton")
    name = f"{node.GetName()} (carried)"
    save_and_reopen(tmp_path / "scene.mrb")
    for frame in (2, 0, 1):
        panel.logic.result.browser.SetSelectedItemNumber(frame)
        carried = slicer.mrmlScene.GetFirstNodeByName(name)
        assert _middle(carried) == pytest.approx(oblique.forward(drawn_at + shift[:3, 3], frame), abs=0.25)


@pytest.mark.parametrize("drawn", ["contours", "wall"])
def test_cardiac_strain_of_a_slice_that_shrinks_evenly(panel, opened, heart, tmp_path, drawn):
    opened(heart)
    assert not panel.ui.plotCardiacButton.enabled
    if drawn == "wall":
        panel.choose("wallSelector", as_segmentation(add_labels(heart, heart.centre, 24, 15), "LV"))
    else:
        panel.choose("endocardiumSelector", add_circle(heart, 15))
        panel.choose("epicardiumSelector", add_circle(heart, 24))
        panel.choose("insertionSelector", add_markup(heart.centre + np.array([-12, -21, 0])))
    panel.choose("levelBox", "Apical")
    panel.click("plotCardiacButton")
    assert len(plotted()) == 1 + 4
    for curve in plotted().values():
        assert curve == pytest.approx(SHORTENING, abs=2e-3)
    assert panel.control("bullseyeLabel").pixmap().width() > 300
    assert ("insertion" in panel.text("cardiacNotesLabel")) == (drawn == "wall")
    panel.click("saveCardiacButton", tmp_path / "cardiac.csv")
    assert float(read_csv(tmp_path / "cardiac.csv")[2]["radial"]) == pytest.approx(SHORTENING[2], abs=2e-3)


def test_the_export_for_paraview_asks_before_it_replaces_one(panel, opened, heart, tmp_path):
    opened(heart)
    panel.click("paraViewButton", tmp_path)
    assert "strain.pvd" in panel.user.notices.pop()
    assert len(list(tmp_path.glob("strain_*.vti"))) == 3
    (tmp_path / "strain.pvd").write_text("edited")
    panel.user.agrees = False
    panel.click("paraViewButton", tmp_path)
    assert (tmp_path / "strain.pvd").read_text() == "edited"
    panel.user.agrees = True
    panel.click("paraViewButton", tmp_path)
    assert "strain_02.vti" in (tmp_path / "strain.pvd").read_text()
