"""From the panel to the real engine and back."""

import numpy as np
import pytest
import slicer
from InvTagSlicerLib import ScanLoading
from InvTagSlicerLib.Panel import busy
from InvTagSlicerLib.Parameters import Settings
from InvTagSlicerLib.ResultNodes import ResultNodes
from InvTagSlicerLib.Run import Run
from InvTagSlicerLib.Scans import scansOfStudy
from InvTagSlicerLib.SelfTest import trackingErrorsMm
from scipy.spatial.transform import Rotation

from InvTagLogic import load_study
from InvTagLogic.io.volumes import read_volume

from .harness.panel import wait_until
from .harness.pythonqt import real
from .known import add_linear_transform, add_markup, points_of, save_and_reopen
from .test_results import resampled


def test_load_the_sample_apply_play_save_and_reopen(panel, tmp_path, monkeypatch):
    load = ScanLoading.loadingSample
    # A smaller sample, whose truth is kept.
    monkeypatch.setattr(ScanLoading, "loadingSample", lambda *_usual: load(tmp_path / "sample", 48, 3))
    panel.click("loadSampleButton")
    assert panel.table()[2] == ["Tagged_i_02", "Tagged_j_02", "Tagged_k_02"]
    panel.click("applyButton")
    wait_until(lambda: slicer.util.getNodes("First look at frame *") or not panel.logic.isRunning)
    assert panel.logic.isRunning, panel.text("logText")
    panel.finish()
    assert panel.text("stageLabel").startswith("Done"), panel.text("logText")
    assert "No warnings" in panel.text("summaryText")

    result, seen = panel.logic.result, set()
    panel.click(real(panel.ui.playWidget)._play)
    wait_until(lambda: seen.add(result.browser.GetSelectedItemNumber()) or len(seen) == 3)
    panel.click(real(panel.ui.playWidget)._play)
    for frame in range(3):
        result.browser.SetSelectedItemNumber(frame)
        scan = read_volume(tmp_path / f"sample/tagged/i_{frame:02}.nii")
        assert np.array_equal(slicer.util.arrayFromVolume(result.taggedScan(0)).T, scan.voxels)
        cine, inner = slicer.util.arrayFromVolume(result.cine).T, (slice(10, -10),) * 3
        difference = resampled(result.anatomy, result.referenceToFrame) - cine
        assert np.abs(difference[inner]).mean() < 0.02 * cine.max()

    save_and_reopen(tmp_path / "scene.mrb")
    errors_mm, motion_mm = trackingErrorsMm(panel.logic.result, tmp_path / "sample")
    assert errors_mm.mean() < 0.3 < 1 < motion_mm.mean()
    assert panel.table()[2] == ["Tagged_i_02", "Tagged_j_02", "Tagged_k_02"]
    assert panel.text("overlayBox") == "Arrows" and panel.ui.applyButton.enabled


def test_an_oblique_scan_is_cancelled_resumed_and_tracked_in_place(panel, tmp_path):
    table = panel.logic.table = ScanLoading.loadSample(tmp_path, 40, 3)
    move = np.eye(4)
    move[:3] = np.c_[Rotation.from_euler("xyz", [25, -10, 35], degrees=True).as_matrix(), [40, -20, 15]]
    add_linear_transform(move, *(node for column in table.columns for node in column.volumes))
    panel.choose("presetBox", "Preview")
    panel.type("outputPathEdit", tmp_path / "Größe 結果")
    panel.click("applyButton")
    wait_until(lambda: any(tmp_path.rglob("checkpoints/*/*.npz")) or not panel.logic.isRunning)
    panel.click("cancelButton")
    panel.click("openResultButton", tmp_path / "Größe 結果")
    assert "unfinished" in panel.user.errors.pop()
    panel.click("applyButton")
    panel.finish()
    assert "Resuming" in panel.text("logText")

    motion = read_volume(tmp_path / "truth/motion_02.nrrd")
    ends = motion.grid.centre_mm + np.array([[0, 0, 0], [6, -5, 2], [-5, 4, -6]])
    starts, ends = (points @ move[:3, :3].T + move[:3, 3] for points in (ends + motion.sample(ends), ends))
    markup = add_markup(starts)
    panel.choose("drawingSelector", markup)
    panel.click("followCheckBox")
    panel.logic.result.browser.SetSelectedItemNumber(2)
    assert np.linalg.norm(points_of(markup) - ends, axis=1) == pytest.approx([0, 0, 0], abs=0.5)
    assert np.linalg.norm(starts - ends, axis=1).min() > 1


def test_a_script_runs_scans_and_loads_their_result_itself_as_in_the_first_release(exams):
    scans = scansOfStudy(load_study(exams[0] / "sa_mid"))
    with busy():
        run = Run(scans, Settings(), False, lambda result, folder, _scans: ResultNodes.create(result, folder), None)
        assert run.wait().browser.GetNumberOfItems() == 3
