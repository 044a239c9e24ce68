"""The overlays, as Slicer's own slice pipeline draws them."""

import numpy as np
import pytest
import slicer
from InvTagSlicerLib import Overlays
from InvTagSlicerLib.Overlays import overlayLabels

from .harness import slice_view
from .harness.slice_view import draw, layers, slice_node
from .known import RAS, TAG_MM, save_and_reopen


@pytest.fixture(autouse=True)
def _views(scene):
    for view in ("Red", "Yellow"):
        slice_node(view).SetDimensions(240, 240, 1)
        slice_view.open_view(view)
    yield
    slice_view.close()


def show(panel, body):
    panel.click("openResultButton", body.folder)
    panel.logic.setSeries(*body.add_scans())
    panel.click("addScansButton")
    panel.logic.result.browser.SetSelectedItemNumber(2)
    return panel.logic.result


def coloured(view):
    return np.ptp(draw(view), axis=-1) > 40


def positions_lps(view, mask):
    rows, columns = np.nonzero(mask[::-1])
    to_ras = slicer.util.arrayFromVTKMatrix(slice_node(view).GetXYToRAS())
    return (to_ras @ [columns, rows, 0 * rows, 1 + 0 * rows])[:3].T * RAS


def test_scan_and_cine_stand_side_by_side_linked_and_step_together(panel, scene, oblique):
    result = show(panel, oblique)
    layout = scene.GetFirstNodeByClass("vtkMRMLLayoutNode")
    assert layout.GetViewArrangement() == layout.SlicerLayoutSideBySideView
    assert layers("Red").GetLinkedControl() and layers("Yellow").GetLinkedControl()
    assert layers("Yellow").GetBackgroundVolumeID() == result.cine.GetID()
    for series in range(3):
        panel.choose("seriesBox", f"Series {series + 1}")
        shown = scene.GetNodeByID(layers("Red").GetBackgroundVolumeID())
        assert np.array_equal(slicer.util.arrayFromVolume(shown).T, oblique.tagged(series, 2))
        planes = [slicer.util.arrayFromVTKMatrix(slice_node(view).GetXYToRAS()) for view in ("Red", "Yellow")]
        assert planes[0] == pytest.approx(planes[1])
        normal = planes[0][:3, 2] * RAS
        assert abs(normal @ oblique.tags[series][0]) < 1e-3, "the tags must be seen edge on"


@pytest.mark.parametrize("name", ["oblique", "heart"])
def test_one_choice_switches_the_overlay_and_only_over_the_cine(panel, request, name):
    body = request.getfixturevalue(name)
    result, seen = show(panel, body), set()
    for overlay, label in reversed(overlayLabels(result).items()):
        panel.choose("overlayBox", label)
        assert coloured("Yellow").any() == (overlay != "none"), overlay
        assert not coloured("Red").any(), overlay
        seen.add(draw("Yellow").tobytes())
    assert len(seen) == len(overlayLabels(result)) >= 9


def test_arrows_start_in_tissue_and_point_where_it_goes(panel, heart):
    result = show(panel, heart)
    start = heart.centre + np.array([20.0, 0, 0])
    moved = result.find("Arrows").GetTransformToParent().TransformPoint(start * RAS)
    assert moved * RAS == pytest.approx(heart.forward(start, 2), abs=0.05)
    radii = np.linalg.norm(positions_lps("Yellow", coloured("Yellow")) - heart.centre, axis=1)
    assert 20 < radii.max() < heart.radius_mm + 8


@pytest.mark.parametrize(
    ("label", "truth"), [("Largest principal", (1.1**2 - 1) / 2), ("Volume change", 1.1 * 0.94 - 1)]
)
def test_strain_has_its_true_value_a_legend_one_range_and_clear_air(panel, scene, oblique, label, truth):
    result = show(panel, oblique)
    panel.choose("overlayBox", label)
    overlay = scene.GetNodeByID(layers("Yellow").GetForegroundVolumeID())
    assert np.nanmedian(slicer.util.arrayFromVolume(overlay)) == pytest.approx(truth, abs=1e-3)
    legend = slicer.vtkSlicerColorLogic.GetColorLegendDisplayNode(overlay)
    assert legend.GetVisibility() and label.split()[0] in legend.GetTitleText()
    with_legend = draw("Yellow")
    legend.SetVisibility(False)
    assert (draw("Yellow") != with_legend).any()
    mask = coloured("Yellow")
    offsets = oblique.back(positions_lps("Yellow", mask), 2) - oblique.centre
    assert oblique.radius_mm < np.linalg.norm(offsets, axis=1).max() < oblique.radius_mm + 8
    display, ranges = overlay.GetDisplayNode(), set()
    for frame in range(3):
        result.browser.SetSelectedItemNumber(frame)
        ranges.add((display.GetWindowLevelMin(), display.GetWindowLevelMax()))
    ((low, high),) = ranges
    assert low <= truth <= high


def test_the_uncertainty_of_the_motion_is_shown_in_tissue_though_its_grid_is_coarser(panel, scene, heart):
    show(panel, heart)
    panel.choose("overlayBox", "Uncertainty of the motion")
    shown = slicer.util.arrayFromVolume(scene.GetNodeByID(layers("Yellow").GetForegroundVolumeID()))
    assert np.nanmin(shown) == pytest.approx(0.2) and np.isnan(shown[0, 0, 0])


def test_a_map_is_never_shown_with_the_legend_of_another(panel, heart):
    show(panel, heart)
    pictures = []
    for label in ("Displacement", "Largest principal") * 2:
        panel.choose("overlayBox", label)
        pictures.append(draw("Yellow"))
    assert np.array_equal(pictures[:2], pictures[2:])
    assert np.ptp(pictures[2][:, -45:], axis=-1).max() > 200, "the legend's colours are pure"


def test_overlays_look_the_same_in_a_reopened_scene(panel, heart, tmp_path):
    show(panel, heart)
    panel.click("tagLinesCheckBox")
    panel.choose("overlayBox", "Displacement")
    before = [draw(view) for view in ("Red", "Yellow")]
    save_and_reopen(tmp_path / "scene.mrb")
    assert panel.text("overlayBox") == "Displacement"
    assert panel.ui.tagLinesCheckBox.checked
    for view, picture in zip(("Red", "Yellow"), before, strict=True):
        slice_node(view).SetDimensions(240, 240, 1)
        assert np.abs(draw(view).astype(int) - picture).mean() < 0.5
    panel.choose("overlayBox", "Arrows")
    assert coloured("Yellow").any()


@pytest.mark.parametrize("most_voxels", [10**6, 10**5, 1])
def test_fitted_tag_lines_lie_on_the_dark_lines_of_a_scan_of_any_size(panel, oblique, monkeypatch, most_voxels):
    monkeypatch.setattr(Overlays, "_FINE_LINE_VOXELS", most_voxels)
    show(panel, oblique)
    panel.click("tagLinesCheckBox")
    periods = oblique.back(positions_lps("Red", coloured("Red")), 2) @ oblique.tags[0][0] / TAG_MM
    assert len(periods) > 300
    assert np.abs(periods % 1 - 0.5).max() < (0.12 if most_voxels > 1 else 0.2)
    panel.click("tagLinesCheckBox")
    assert not coloured("Red").any()


def test_choosing_another_result_hides_the_first_ones_overlay(panel, heart):
    first = show(panel, heart)
    panel.click("openResultButton", heart.folder)
    panel.choose("overlayBox", "None")
    assert not coloured("Yellow").any()
    panel.choose("resultSelector", first.node)
    assert panel.text("overlayBox") == "Arrows"
    assert coloured("Yellow").any()


def test_the_panel_gives_estimates_verdicts_and_warnings_as_plain_text(panel, oblique, heart):
    result = show(panel, oblique)
    summary = panel.text("summaryText")
    for words in ("0.41 × 1.02 × 2.93", "8.00", "60%", "40 ms", "<i>s0</i>", "have faded away in frame 2"):
        assert words in summary
    assert "plane" not in summary
    assert "bad" in panel.text("verdictLabel") and "tags faded" in panel.text("verdictLabel")
    result.browser.SetSelectedItemNumber(1)
    assert "good" in panel.text("verdictLabel")
    panel.click("openResultButton", heart.folder)
    assert "plane" in panel.text("summaryText")
