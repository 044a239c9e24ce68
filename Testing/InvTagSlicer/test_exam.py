"""From the `exam` protocol in the DICOM database to the bull's-eye, with the real engine."""

import json
import shutil

import numpy as np
import pydicom
import pytest
import slicer
from InvTagSlicerLib import ScanLoading
from PIL import Image
from scipy import ndimage

from InvTagLogic.cli.main import main

from .harness.application import application, use_folder
from .harness.dicom_module import VERSIONS, load_study
from .harness.slice_view import layers
from .known import save_and_reopen

pytestmark = pytest.mark.xdist_group("slicer_exam")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """The scans in tagged/, and what the command line makes of them in result/."""
    folder = tmp_path_factory.mktemp("exam")
    ScanLoading.writeSampleHeart(folder, planes=["sa_mid", "la_4ch"], frames=5, frame_ms=75.0, view_mm=120.0)
    assert main(["reconstruct", str(folder / "tagged"), "--out", str(folder / "result"), "--workers", "1"]) == 0
    assert main(["cardiac", str(folder / "result"), "--out", str(folder / "result/heart.csv")]) == 0
    return folder


@pytest.fixture
def opened(panel, case, tmp_path):
    panel.click("openResultButton", shutil.copytree(case / "result", tmp_path / "result"))
    return panel.logic.exam


@pytest.mark.parametrize("version", VERSIONS)
def test_three_actions_lead_to_the_bulls_eye_and_the_command_lines_numbers(panel, scene, database, case, version):
    use_folder(case / "Slicer")  # the same for both versions, so that the second finds the planes finished
    if is_first := not (case / "database").exists():
        application._database._import(case / "tagged", copy_into=case / "database")
        database._clear()

    load_study(database._import(case / "database"), version)
    panel.widget.enter()
    panel.click("applyButton")

    panel.finish()
    assert panel.text("stageLabel").startswith("Done"), panel.text("logText")
    assert is_first or panel.text("logText").count("was finished already") == 2
    exam, expected = panel.logic.exam, json.loads((case / "result/heart.json").read_text())
    assert exam.heart | {"planes": None} == expected | {"planes": None}, "the database's file names order the planes"
    assert expected["gcs_percent"] < -8 and expected["gls_percent"] < -5
    assert f"{expected['gcs_percent']:.1f}%" in panel.text("heartNumbersLabel")
    assert panel.control("heartPictureLabel").pixmap().width() > 300
    assert exam.bullseye == (case / "result/heart.png").read_bytes()
    assert len(exam.planes) == 2 and "PHANTOM0" in panel.text("resultOwnerLabel")
    assert panel.ui.settingsSection.collapsed
    for plane in exam.planes:
        panel.choose("resultSelector", plane.node)
        plane.browser.SetSelectedItemNumber(3)
        name = "sa_mid" if "sa_mid" in plane.node.GetName() else "la_4ch"
        scan = slicer.util.arrayFromVolume(scene.GetNodeByID(layers("Red").GetBackgroundVolumeID()))
        assert np.array_equal(scan[0], pydicom.dcmread(case / f"tagged/{name}/IM0004.dcm").pixel_array)
        assert layers("Yellow").GetBackgroundVolumeID() == plane.cine.GetID()


def test_the_wall_is_corrected_in_the_segment_editor_and_measured_again(panel, opened, tmp_path):
    plane = next(plane for plane in opened.planes if "sa_mid" in plane.node.GetName())
    before, file = opened.heart, plane.folder / "wall.seg.nrrd"
    found = file.read_bytes()
    panel.choose("resultSelector", plane.node)
    panel.choose("overlayBox", "Wall")
    plane.browser.SetSelectedItemNumber(2)
    panel.click("editWallButton")
    editor, wall = application._editor, plane.find("Wall")
    assert panel.user.modules == ["SegmentEditor"] and editor._segment.GetName() == "LV wall"
    assert editor._segmentation is wall and editor._source is plane.cine and plane.browser.GetSelectedItemNumber() == 0
    assert wall.GetParentTransformNode() is None and wall.GetDisplayVisibility()

    key = wall.GetSegmentation().GetSegmentIdBySegmentName("LV wall")
    mask = slicer.util.arrayFromSegmentBinaryLabelmap(wall, key, plane.cine)
    inner = mask * ndimage.binary_erosion(ndimage.binary_fill_holes(mask.squeeze()), iterations=3).reshape(mask.shape)
    slicer.util.updateSegmentBinaryLabelmapFromArray(inner.astype(np.uint8), wall, key, plane.cine)
    save_and_reopen(tmp_path / "scene.mrb")
    assert "The wall has changed" in panel.text("heartNotesLabel")
    assert file.read_bytes() == found and panel.logic.exam.heart == before
    panel.click("measureButton")
    after = panel.logic.exam.heart
    assert after["gcs_percent"] < before["gcs_percent"] - 0.3, "the inner layers shorten more"
    assert after["gls_percent"] == before["gls_percent"]
    assert after == json.loads((tmp_path / "result/heart.json").read_text())


def test_confidence_lies_over_the_cine(panel, scene, opened):
    panel.choose("overlayBox", "Confidence")
    opened.planes[0].browser.SetSelectedItemNumber(2)
    shown = slicer.util.arrayFromVolume(scene.GetNodeByID(layers("Yellow").GetForegroundVolumeID()))
    assert np.array_equal(shown.T, opened.planes[0].read().confidence[2].voxels) and shown.max() > 0.5


def test_the_report_the_movie_and_the_dicom_export_each_have_a_button(panel, opened, case, tmp_path):
    panel.click("reportButton")
    assert panel.user.opened == [tmp_path / "result/report.html"]
    panel.click("movieButton", tmp_path / "Herz ü")
    assert Image.open(tmp_path / "Herz ü.gif").n_frames == 5
    panel.click("dicomButton", tmp_path)
    assert "none are known" in panel.user.errors.pop()
    panel.click("loadFolderButton", case / "tagged")
    panel.click("addScansButton")
    assert "PHANTOM0" in panel.user.questions.pop()
    panel.click("dicomButton", tmp_path)
    source = pydicom.dcmread(case / "tagged/sa_mid/IM0001.dcm")
    written = [pydicom.dcmread(file) for file in (tmp_path / "InvTag-DICOM").rglob("*.dcm")]
    assert {(image.PatientID, image.StudyInstanceUID) for image in written} == {("PHANTOM0", source.StudyInstanceUID)}
