"""A result in real MRML nodes: where things land, through Slicer's own transforms, resampling and storage."""

import shutil

import numpy as np
import pytest
import slicer
import vtk
from InvTagSlicerLib.Conversions import gridOf

from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Grid

from .known import RAS, TIMES_MS, add_linear_transform, add_markup, add_volume, points_of, save_and_reopen

OFFSETS_MM = np.array([[8.0, 0, 0], [0, -7, 0], [-5, 6, 0]])


def resampled(volume, transform):
    """The volume under a transform, as Slicer resamples it onto its own grid."""
    volume.SetAndObserveTransformNodeID(transform.GetID())
    onto = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLScalarVolumeNode")
    onto.CopyContent(volume)
    moved = slicer.vtkSlicerVolumesLogic.ResampleVolumeToReferenceVolume(volume, onto)
    volume.SetAndObserveTransformNodeID(None)
    return slicer.util.arrayFromVolume(moved).T


@pytest.fixture(params=["oblique", "heart"])
def body(request):
    return request.getfixturevalue(request.param)


def test_the_volumes_lie_where_slicers_own_reader_puts_the_files(logic, body):
    result = logic.openResult(body.folder)
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLScalarVolumeNode")
    storage = slicer.vtkMRMLVolumeArchetypeStorageNode()
    storage.SetFileName(str(body.folder / "anatomy.nrrd"))
    assert storage.ReadData(node)
    assert gridOf(result.anatomy, np.eye(4)).matches(body.grid)
    corner = np.zeros((2, 6))
    node.GetRASBounds(corner[0])
    result.anatomy.GetRASBounds(corner[1])
    assert corner[0] == pytest.approx(corner[1], abs=1e-3)


def test_slicer_resamples_the_anatomy_into_each_cine_frame_and_back(logic, body):
    result = logic.openResult(body.folder)
    for frame in range(3):
        result.browser.SetSelectedItemNumber(frame)
        cine = slicer.util.arrayFromVolume(result.cine).T.copy()
        assert cine == pytest.approx(body.cine(frame), abs=0.01)
        assert np.abs(resampled(result.anatomy, result.referenceToFrame) - cine).mean() < 0.5
        assert np.abs(resampled(result.cine, result.frameToReference) - body.cine(0)).mean() < 0.5
    assert np.abs(cine - body.cine(0)).mean() > 3


def test_a_known_point_lands_right_in_both_directions_also_after_saving_the_scene(logic, body, tmp_path):
    result, starts = logic.openResult(body.folder), body.centre + OFFSETS_MM
    logic.followMotion(add_markup(starts))
    add_markup(body.forward(starts, 2)).SetAndObserveTransformNodeID(result.frameToReference.GetID())
    for reopened in (False, True):
        if reopened:
            save_and_reopen(tmp_path / "Szene ü.mrb")
        following, returning = slicer.util.getNodesByClass("vtkMRMLMarkupsFiducialNode")
        for frame in (0, 1, 2):
            logic.result.browser.SetSelectedItemNumber(frame)
            assert points_of(following) == pytest.approx(body.forward(starts, frame), abs=0.05)
        assert points_of(returning) == pytest.approx(starts, abs=0.05)


def test_a_motion_file_opened_by_slicer_itself_moves_points_the_same_way(scene, oblique):
    transform, storage = scene.AddNewNodeByClass("vtkMRMLTransformNode"), slicer.vtkMRMLTransformStorageNode()
    storage.SetFileName(str(oblique.folder / "motion/to_reference_02.nrrd"))
    assert storage.ReadData(transform)
    markup = add_markup(oblique.centre + OFFSETS_MM)
    markup.SetAndObserveTransformNodeID(transform.GetID())
    assert points_of(markup) == pytest.approx(oblique.forward(oblique.centre + OFFSETS_MM, 2), abs=0.05)


def test_everything_is_in_one_folder_and_on_one_browser_with_the_real_times(logic, scene, oblique):
    result = logic.openResult(oblique.folder)
    hierarchy = scene.GetSubjectHierarchyNode()
    folder = hierarchy.GetItemChildWithName(hierarchy.GetSceneItemID(), "Größe 結果")
    for node in (result.anatomy, result.cine, result.referenceToFrame, result.frameToReference):
        assert hierarchy.GetItemParent(hierarchy.GetItemByDataNode(node)) == folder
    assert hierarchy.GetNumberOfItemChildren(hierarchy.GetSceneItemID()) == 1
    for sequence in slicer.util.getNodesByClass("vtkMRMLSequenceNode"):
        assert result.browser.IsSynchronizedSequenceNode(sequence, True)
        assert [float(sequence.GetNthIndexValue(n)) for n in range(3)] == list(TIMES_MS)
        assert sequence.GetIndexUnit() == "ms"


def test_a_loaded_result_opens_on_its_first_frame(panel, heart):
    panel.click("openResultButton", heart.folder)
    assert panel.logic.result.browser.GetSelectedItemNumber() == 0 and "frame 0" in panel.text("verdictLabel")
    assert pytest.approx(heart.cine(0), abs=0.01) == slicer.util.arrayFromVolume(panel.logic.result.cine).T


def test_a_drawing_under_its_own_transform_follows_and_gets_that_transform_back(logic, scene, oblique):
    result, starts = logic.openResult(oblique.folder), oblique.centre + OFFSETS_MM
    shift = np.eye(4)
    shift[:3, 3] = 20, 0, -9
    markup = add_markup(starts - shift[:3, 3])
    own = add_linear_transform(shift, markup)
    result.browser.SetSelectedItemNumber(2)
    transforms = scene.GetNumberOfNodesByClass("vtkMRMLTransformNode")
    for _twice in range(2):
        logic.followMotion(markup)
    assert points_of(markup) == pytest.approx(oblique.forward(starts, 2), abs=0.05)
    logic.followMotion(markup, False)
    assert markup.GetParentTransformNode() is own
    assert own.GetParentTransformNode() is None
    assert scene.GetNumberOfNodesByClass("vtkMRMLTransformNode") == transforms


def test_a_segmentation_and_a_model_follow(logic, scene, oblique):
    result, start = logic.openResult(oblique.folder), oblique.centre + OFFSETS_MM[0]
    ball = vtk.vtkSphereSource(center=start * RAS, radius=3, theta_resolution=32, phi_resolution=33)
    ball.Update()
    model, segmentation = map(scene.AddNewNodeByClass, ("vtkMRMLModelNode", "vtkMRMLSegmentationNode"))
    model.SetAndObservePolyData(vtk.vtkPolyData())
    model.GetPolyData().DeepCopy(ball.GetOutput())
    segmentation.SetSourceRepresentationToClosedSurface()
    segmentation.AddSegmentFromClosedSurfaceRepresentation(ball.GetOutput(), "ball")
    result.browser.SetSelectedItemNumber(2)
    for node in (model, segmentation):
        logic.followMotion(node)
        node.HardenTransform()
        bounds = np.zeros(6)
        node.GetRASBounds(bounds)
        assert bounds.reshape(3, 2).mean(1) * RAS == pytest.approx(oblique.forward(start, 2), abs=0.1)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda folder: (folder / "cine/frame_02.nrrd").write_bytes(b"NRRD"), "frame_02.nrrd"),
        (lambda folder: (folder / "motion/to_reference_01.nrrd").unlink(), "to_reference_01.nrrd"),
        (lambda folder: (folder / "result.json").unlink(), "not a result"),
        (lambda folder: (folder / "result.json").write_text('{"format": 1, "status": "unfinished"}'), "unfinished"),
    ],
)
def test_a_damaged_folder_is_named_and_leaves_the_scene_alone(panel, scene, heart, tmp_path, damage, words):
    damage(shutil.copytree(heart.folder, tmp_path / "copy"))
    before = scene.GetNumberOfNodes()
    panel.click("openResultButton", tmp_path / "copy")
    assert words in panel.user.errors.pop()
    assert scene.GetNumberOfNodes() == before


def test_a_scene_never_mixes_its_result_with_another_run_in_the_same_folder(logic, heart, oblique, tmp_path):
    folder = shutil.copytree(heart.folder, tmp_path / "copy")
    logic.openResult(folder)
    shutil.rmtree(folder)
    logic.setOverlay("displacement")
    with pytest.raises(InputError, match="is gone"):
        logic.setOverlay("max_principal")
    shutil.copytree(oblique.folder, folder)
    with pytest.raises(InputError, match="another run"):
        logic.setOverlay("max_principal")


def test_scans_of_another_study_are_not_shown_with_a_result(panel, heart, oblique):
    panel.click("openResultButton", heart.folder)
    panel.logic.setSeries(*oblique.add_scans())
    panel.click("addScansButton")
    assert "1 series of 3 frames" in panel.user.errors.pop()
    panel.logic.setSeries([add_volume(f"far{n}", heart.cine(n), Grid(heart.grid.shape, np.eye(4))) for n in range(3)])
    panel.click("addScansButton")
    assert "do not lie" in panel.user.errors.pop()
    assert panel.logic.result.taggedScan(0) is None


def test_the_panel_survives_the_deletion_of_any_part_of_a_result(panel, scene, heart):
    panel.click("openResultButton", heart.folder)
    scene.RemoveNode(panel.logic.result.cine)
    panel.click("arrangeButton")
    assert "deleted" in panel.user.errors.pop()
    scene.RemoveNode(panel.logic.result.browser)
    assert panel.text("verdictLabel") == ""
    scene.RemoveNode(panel.logic.result.node)
    assert panel.text("resultSelector") == "None"
    assert not panel.ui.resultControls.visible
