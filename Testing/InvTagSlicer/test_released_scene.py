"""A scene that commit 9101ea2 saved, of `Body.contracting_slice`. Its result folder is gone, as on another computer."""

from pathlib import Path

import numpy as np
import pytest
import slicer
from InvTagSlicerLib.Parameters import Settings

from .harness.slice_view import layers
from .known import TIMES_MS, Body, points_of

BODY = Body.contracting_slice()


@pytest.fixture
def result(panel, scene):
    assert scene.ReadFromMRB(str(Path(__file__).parent / "data/scene-9101ea2.mrb"), True)
    return panel.logic.result


def test_its_table_settings_and_choices_are_in_the_panel(panel, result):
    assert panel.table() == [["scan1_0"], ["scan1_1"], ["scan1_2"]]
    assert panel.logic.settings == Settings(preset="preview", seed=7)
    assert panel.control("inputTable") and panel.control("applyButton")
    assert panel.text("overlayBox").startswith("Largest principal") and panel.ui.tagLinesCheckBox.checked
    assert panel.text("drawingSelector") == "Points" and panel.ui.followCheckBox.checked
    assert panel.text("regionsSelector") == "Ring" and result.find("RegionChart").GetNumberOfPlotSeriesNodes() == 2
    assert "0.41 × 1.02 × 2.93" in panel.text("summaryText") and "frame 2" in panel.text("verdictLabel")


def test_every_frame_of_its_result_is_there_and_moves_the_points(result):
    starts = BODY.centre + np.array([[8.0, 0, 0], [0, -7, 0]])
    for frame, time_ms in enumerate(TIMES_MS):
        result.browser.SetSelectedItemNumber(frame)
        assert float(result.browser.GetMasterSequenceNode().GetNthIndexValue(frame)) == time_ms
        assert pytest.approx(BODY.cine(frame), abs=0.01) == slicer.util.arrayFromVolume(result.cine).T
        assert pytest.approx(BODY.tagged(0, frame), abs=0.01) == slicer.util.arrayFromVolume(result.taggedScan(0)).T
        assert points_of(slicer.util.getNode("Points")) == pytest.approx(BODY.forward(starts, frame), abs=0.05)


def test_its_overlays_can_be_shown_without_the_result_folder(panel, scene, result):
    for label in ("Arrows", "Deformed grid", "Largest principal", "Displacement"):
        panel.choose("overlayBox", label)
    panel.click("arrangeButton")
    shown = slicer.util.arrayFromVolume(scene.GetNodeByID(layers("Yellow").GetForegroundVolumeID()))
    assert shown[0, 16, 16 + 9] == pytest.approx(18 / 0.9 - 18, abs=0.01)
