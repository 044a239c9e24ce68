"""The input table, the ways to fill it, and the settings."""

import json

import nibabel
import numpy as np
import pytest
import slicer
import vtk
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from InvTagSlicerLib.Parameters import Settings
from InvTagSlicerLib.Scans import scansIn

from InvTagLogic.core.geometry import Grid
from InvTagLogic.io.loading import load_study

from .harness.pythonqt import real
from .known import RAS, TIMES_MS, add_linear_transform, add_sequence, add_volume, save_and_reopen

SMALL = Grid((4, 4, 4), np.eye(4))


def add_named(*names, grid=SMALL):
    return [add_volume(name, np.zeros(grid.shape, np.float32), grid) for name in names]


def nifti(voxels, grid):
    return nibabel.Nifti1Image(voxels, np.diag([*RAS, 1]) @ grid.affine)


@settings(max_examples=15, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    pattern=st.sampled_from(["tag{s}_{n}", "{word}_{n:02}", "t{n} {word}", "s{s} frame {n}.5 ms", "{n}_run7_dir{s}"]),
    numbers=st.lists(st.integers(0, 120), min_size=4, max_size=6, unique=True),
    shuffle=st.randoms(use_true_random=False),
)
def test_volumes_are_grouped_by_name_and_ordered_by_number_whatever_the_order_of_loading(
    logic, scene, pattern, numbers, shuffle
):
    scene.Clear()
    words = ("axial", "coronal", "sagittal")
    expected = [[pattern.format(s=s, word=words[s], n=n) for n in sorted(numbers)] for s in range(3)]
    names = [*sum(expected, []), "localiser", "T1"]  # noqa: RUF017
    shuffle.shuffle(names)
    add_named(*names)
    assert logic.fillTable() == ""
    assert [[node.GetName() for node in column.volumes] for column in logic.table.columns] == expected


def test_series_that_are_named_alike_are_told_apart_by_geometry(logic):
    for series in range(3):
        add_named(*(f"image {3 * series + n}" for n in range(3)), grid=Grid((4, 4, 4 + series), np.eye(4)))
    logic.fillTable()
    assert [scan.frames[0].grid.shape[2] for scan in scansIn(logic.table)] == [4, 5, 6]


def test_entering_the_module_fills_an_empty_table_and_shows_a_missing_frame_as_a_hole(panel):
    add_named("a_1", "a_2", "a_10", "b_1", "b_10", "c_1", "c_2", "c_10")
    panel.widget.enter()
    assert panel.table() == [["a_1", "b_1", "c_1"], ["a_2", "None", "c_2"], ["a_10", "b_10", "c_10"]]
    assert "Series 2 has no volume for frame 1" in panel.text("problemLabel")
    assert not panel.ui.applyButton.enabled


def test_frames_that_cannot_be_grouped_get_a_reason_and_no_traceback(panel, tmp_path):
    add_named("first", "second")
    panel.click("fillButton")
    assert "names that differ only in a number" in panel.user.errors.pop()
    (tmp_path / "empty").mkdir()
    panel.click("loadFolderButton", tmp_path / "empty")
    assert str(tmp_path / "empty") in panel.user.errors.pop()


def test_frames_can_be_chosen_added_moved_and_removed_and_one_series_is_enough(panel):
    a, b, c = add_named("a", "b", "c")
    panel.click("removeSeriesButton")
    panel.click("removeSeriesButton")
    assert not panel.ui.removeSeriesButton.enabled
    panel.click("addFrameButton")
    for frame, node in enumerate((a, b, c)):
        panel.choose(panel.cell(frame, 0), node)
    assert panel.table() == [["a"], ["b"], ["c"], ["None"]]
    assert panel.text("problemLabel").startswith("Ready")
    real(panel.ui.inputTable).selectRow(3)
    panel.click("moveUpButton")
    panel.click("moveUpButton")
    assert not panel.ui.moveUpButton.enabled
    panel.click("moveDownButton")
    assert panel.table() == [["a"], ["c"], ["b"], ["None"]]
    panel.click("removeFrameButton")
    panel.click("addSeriesButton")
    assert panel.table() == [["a", "None"], ["b", "None"], ["None", "None"]]


def test_a_deleted_volume_leaves_a_hole_and_no_neighbour_takes_its_place(panel, scene):
    nodes = add_named("a", "b", "c")
    panel.logic.setSeries(nodes)
    assert panel.table() == [["a"], ["b"], ["c"]]
    scene.RemoveNode(nodes[1])
    assert panel.table() == [["a"], ["None"], ["c"]]


def _elsewhere(_nodes):
    return [_nodes, add_named("x", "y", grid=Grid.from_axes((4, 4, 4), np.eye(3), np.ones(3), [90, 0, 0]))]


def _warped(nodes):

    warp = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLTransformNode")
    warp.SetAndObserveTransformToParent(vtk.vtkThinPlateSplineTransform())
    nodes[0].SetAndObserveTransformNodeID(warp.GetID())
    return [nodes]


@pytest.mark.parametrize(
    ("series", "words"),
    [
        (lambda nodes: [], "Choose the tagged scans"),
        (lambda nodes: [nodes[:1]], "only one frame"),
        (lambda nodes: [nodes, []], "Series 2 is empty"),
        (lambda nodes: [nodes, nodes], '"a" is in the table twice'),
        (lambda nodes: [nodes, add_sequence("s", add_named("x", "y", "z"))], "Series 2 has 3 frames"),
        (lambda nodes: [[nodes[0], *add_named("x", grid=Grid((4, 4, 5), np.eye(4)))]], "Frame 1 of series 1 differs"),
        (lambda nodes: [[*nodes, slicer.mrmlScene.AddNewNodeByClass("vtkMRMLScalarVolumeNode")]], "no grey-scale"),
        (lambda nodes: [slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSequenceNode")], "does not hold scalar volumes"),
        (_elsewhere, "does not overlap"),
        (_warped, "warps it"),
    ],
)
def test_what_is_missing_or_mismatched_is_said_beside_apply(panel, series, words):
    panel.logic.setSeries(*series(add_named("a", "b")))
    assert words in panel.text("problemLabel")
    assert not panel.ui.applyButton.enabled


def test_three_sequences_are_found_or_chosen_and_keep_their_times(panel, oblique):
    seconds = [time / 1000 for time in TIMES_MS]
    sequences = [add_sequence(f"s{n}", nodes, seconds, "s") for n, nodes in enumerate(oblique.add_scans())]
    for series, sequence in enumerate(sequences):
        panel.choose(panel.cell(None, series), sequence)
    assert panel.ui.applyButton.enabled
    assert not panel.cell(0, 0).isEnabled()
    panel.logic.setSeries()
    panel.click("fillButton")
    assert [column.sequence for column in panel.logic.table.columns] == sequences
    assert scansIn(panel.logic.table)[0].timesMs == pytest.approx(TIMES_MS)


def test_the_engine_gets_the_scans_where_a_linear_transform_puts_them(logic, oblique, tmp_path):
    move = np.array([[0, -1, 0, 5], [1, 0, 0, -3], [0, 0, 1, 11], [0, 0, 0, 1.0]])
    nodes = oblique.add_scans()[0]
    add_linear_transform(move, *nodes)
    logic.setSeries(nodes)
    for frame in range(3):
        scansIn(logic.table)[0].writeFrame(frame, tmp_path / f"f{frame}.nii")
    (series,) = load_study(series=[sorted(tmp_path.glob("*.nii"))]).series
    assert series.grid.matches(Grid(oblique.grid.shape, move @ oblique.grid.affine))
    assert np.array_equal(series.frames[2], oblique.tagged(0, 2))


def test_a_folder_of_4d_nifti_files_under_a_foreign_name_fills_the_table(panel, oblique, tmp_path):
    folder = tmp_path / "Prüfung 検査"
    folder.mkdir()
    for series in range(3):
        frames = np.stack([oblique.tagged(series, n) for n in range(3)], -1)
        nifti(frames, oblique.grid).to_filename(folder / f"tag{series}.nii.gz")
    panel.logic.loadFolder(folder)
    assert panel.text("problemLabel").startswith("Ready")
    assert panel.ui.applyButton.enabled
    scans = scansIn(panel.logic.table)
    assert scans[1].frames[2].grid.matches(oblique.grid)
    assert np.array_equal(scans[1].frames[2].voxels, oblique.tagged(1, 2))


def test_one_file_per_trigger_time_is_ordered_by_number_and_the_times_reach_the_engine(panel, heart, tmp_path):
    (tmp_path / "scans").mkdir()
    for frame, time in enumerate((5, 40, 100)):
        nifti(heart.tagged(0, frame), heart.grid).to_filename(tmp_path / f"scans/grid_t{time}.nii")
        sidecar = {"TriggerDelayTime": time, "SliceThickness": 6}
        (tmp_path / f"scans/grid_t{time}.json").write_text(json.dumps(sidecar))
    panel.logic.loadFolder(tmp_path / "scans")
    (scan,) = scansIn(panel.logic.table)
    for frame in range(3):
        scan.writeFrame(frame, tmp_path / f"f{frame}.nii")
    study = load_study(series=[sorted(tmp_path.glob("*.nii"))])
    assert study.frame_times_ms == (5, 40, 100)
    assert study.series[0].slice_thickness_mm == 6
    assert np.array_equal(study.series[0].frames[1], heart.tagged(0, 1))


def test_settings_and_selections_survive_saving_and_reopening_the_scene(panel, tmp_path):
    panel.logic.setSeries(add_named("a", "b"), add_named("c", "d"))
    (tmp_path / 'my; "prior" 100%3B.safetensors').touch()
    panel.choose("presetBox", "Preview")
    panel.choose("deviceBox", "CPU")
    panel.click("uncertaintyCheckBox")
    panel.type("tagSpacingSpinBox", "7.5")
    panel.type("seedSpinBox", 42)
    panel.choose("priorBox", "From a file")
    assert "Choose the file of the prior" in panel.text("problemLabel")
    panel.type("priorPathEdit", next(tmp_path.glob("my*")))
    panel.type("outputPathEdit", tmp_path / "a b & <ü>")
    chosen = Settings("preview", "cpu", True, 7.5, str(next(tmp_path.glob("my*"))), 42, str(tmp_path / "a b & <ü>"))
    assert panel.logic.settings == chosen
    save_and_reopen(tmp_path / "scene.mrb")
    assert panel.logic.settings == chosen
    assert panel.table() == [["a", "c"], ["b", "d"]]
    assert (panel.text("presetBox"), panel.text("priorBox")) == ("Preview (fastest)", "From a file")
    assert panel.ui.seedSpinBox.value == 42
    slicer.mrmlScene.Clear()
    assert panel.table() == [["None"] * 3] * 3
    assert panel.logic.settings == Settings()
    assert panel.ui.outputPathEdit.currentPath == ""


def test_an_emptied_output_folder_stays_empty(panel, tmp_path):
    panel.type("outputPathEdit", tmp_path)
    panel.type("outputPathEdit", "")
    assert panel.logic.settings.outputFolder == ""


@pytest.mark.parametrize(
    ("label", "name"), [("Head", "head"), ("Any body", "tv"), ("Phantom", "ellipsoids"), ("MedForj", "medforj")]
)
def test_each_named_prior_reaches_the_engine(panel, label, name):
    panel.choose("priorBox", label)
    assert f"--prior={name}" in panel.logic.settings.solverArguments()
    assert not panel.ui.priorPathEdit.visible
