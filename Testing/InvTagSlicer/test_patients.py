"""From the DICOM database, a folder or the scene to the engine, and never from two patients at once."""

import json
import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest
import slicer
from InvTagSlicerLib import Patients
from InvTagSlicerLib.Scans import scansIn

from InvTagLogic import load_exam
from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Volume
from InvTagLogic.io.volumes import write_volume
from Testing.InvTagLogic.io import dicom_writer

from .harness.dicom_module import VERSIONS, load_study
from .harness.slice_view import layers
from .known import RAS, Body, add_linear_transform, add_markup, save_and_reopen


@pytest.fixture
def engine(launcher, tmp_path):
    """Notes what it is given, and answers with `result` if that is set."""

    class Engine:
        result = tmp_path / "answer"

        def apply(self, panel, button="applyButton"):
            panel.click(button)
            panel.finish()
            self.arguments, listed = json.loads((tmp_path / "asked").read_text())
            return list(map(Path, listed))

    launcher(
        "if 'cardiac' in sys.argv: sys.exit('invtag: No heart was found.')\n"
        "listed = open('files.txt', encoding='utf-8').read().splitlines() if os.path.exists('files.txt') else []\n"
        f"json.dump([sys.argv, listed], open({str(tmp_path / 'asked')!r}, 'w')); import shutil\n"
        f"shutil.copytree({str(Engine.result)!r}, sys.argv[sys.argv.index('--out') + 1], dirs_exist_ok=True)\n"
        "sys.exit()"
    )
    return Engine()


@pytest.fixture(scope="module")
def mid_result(exams, tmp_path_factory):
    return Body.like(load_exam(exams[0] / "sa_mid").studies.popitem()[1]).save(tmp_path_factory.mktemp("mid") / "r")


def patients_of(files):
    return {pydicom.dcmread(file).PatientID for file in files}


def reconstruct_mid(panel, engine, mid_result, study="Phantom Seed1"):
    shutil.copytree(mid_result.folder, engine.result, dirs_exist_ok=True)
    panel.widget.enter()
    panel.choose("studyBox", study)
    panel.tick("sa_base", False)
    engine.apply(panel)
    assert panel.text("stageLabel").startswith("Done"), panel.text("stageLabel")
    return panel.logic.result


def test_a_folder_shows_its_tagged_series_with_ticks_and_the_others_with_reasons(panel, exams, engine):
    panel.click("loadFolderButton", exams[0])
    (base, mid), listed = panel.series(), panel.control("seriesList")
    assert "sa_base" in base and "sa_mid" in mid and all(panel.series().values())
    assert listed.item(0).icon().actualSize(listed.iconSize()) == listed.iconSize()
    assert "PHANTOM1" in panel.text("studyBox") and not panel.user.questions
    listed.setCurrentRow(1)
    panel.click("allSeriesCheckBox")
    assert list(panel.series().values()) == [True, True, False] and "no tags" in listed.item(2).text()
    shown = slicer.util.arrayFromVolume(slicer.mrmlScene.GetNodeByID(layers("Red").GetBackgroundVolumeID()))
    assert np.array_equal(shown[0], pydicom.dcmread(exams[0] / "sa_mid/IM0001.dcm").pixel_array)

    panel.tick("sa_base", False)
    assert engine.apply(panel, "previewButton") == [exams[0]] and "--preset=preview" in engine.arguments
    assert "sa_base" in engine.arguments[engine.arguments.index("--leave-out") + 1]
    panel.tick("sa_mid", False)
    assert "No tagged series is ticked" in panel.text("problemLabel") and not panel.ui.applyButton.enabled


def test_the_readers_warnings_are_shown_and_files_that_change_are_not_run(panel, exams, tmp_path):
    folder = shutil.copytree(exams[0], tmp_path / "copy")
    (folder / "sa_base/IM0002.dcm").write_bytes((folder / "sa_base/IM0002.dcm").read_bytes()[:-999])
    panel.click("loadFolderButton", folder)
    warnings = load_exam(folder).warnings
    assert warnings and panel.control("inputNoteLabel").text() == "\n".join(warnings)
    shutil.copytree(exams[1], folder, dirs_exist_ok=True)
    panel.click("applyButton")
    panel.finish()
    assert "files have changed" in panel.text("stageLabel")


def test_a_folder_of_two_patients_asks_for_one(panel, exams, engine):
    panel.click("loadFolderButton", exams[0])
    panel.click("loadFolderButton", exams[0].parents[1])
    assert "several examinations" in panel.user.errors.pop() and not panel.ui.applyButton.enabled
    panel.choose("studyBox", "In the files: Phantom Seed2")
    assert patients_of(engine.apply(panel)) == {"PHANTOM2"}


@pytest.mark.parametrize("version", VERSIONS)
def test_with_two_patients_in_the_scene_each_way_takes_one(panel, database, exams, engine, version):
    first, second = (load_study(database._import(exam), version) for exam in exams)
    panel.widget.enter()
    assert not panel.series() and panel.logic.table.isEmpty
    panel.click("fillButton")
    assert sorted(engine.apply(panel)) == sorted(exams[1].rglob("*.dcm")), "the second is in the red view"
    panel.choose("studyBox", "In the scene: Phantom^Seed1")
    assert sorted(engine.apply(panel)) == sorted(exams[0].rglob("*.dcm"))

    slicer.util.setSliceViewerLayers(background=None)
    with pytest.raises(InputError, match=r"Seed1.*Seed2"):
        panel.logic.fillTable()
    slicer.util.setSliceViewerLayers(background=first[0])
    panel.logic.fillTable()
    assert {Patients.ownerItem(node) for node in panel.logic.table.nodes} == {Patients.ownerItem(first[0])}
    browser_of = slicer.modules.sequences.logic().GetFirstBrowserNodeForProxyNode
    for column, node in enumerate([first[1], second[1]]):
        panel.click("addSeriesButton")
        panel.choose(panel.cell(None, column), browser_of(node).GetMasterSequenceNode() if browser_of(node) else node)
    assert "Seed1" in panel.text("problemLabel") and "Seed2" in panel.text("problemLabel")
    with pytest.raises(InputError, match="same study"):
        panel.logic.start()
    hierarchy = slicer.mrmlScene.GetSubjectHierarchyNode()
    hierarchy.SetItemParent(hierarchy.GetItemByDataNode(second[1]), Patients.ownerItem(first[1]))
    with pytest.raises(InputError, match="different studies"):
        panel.logic.start()


@pytest.mark.parametrize("version", VERSIONS)
def test_nodes_that_cannot_be_traced_fill_the_table_with_one_tagged_plane(panel, database, exams, version):
    nodes = load_study(database._import(exams[0]), version)
    add_linear_transform(np.eye(4), *nodes)
    panel.click("fillButton")
    (scan,), (series,) = (
        scansIn(panel.logic.table),
        (study := load_exam(exams[0] / "sa_mid").studies.popitem()[1]).series,
    )
    assert scan.timesMs == list(study.frame_times_ms) and scan.sliceThicknessMm == 8
    assert np.array_equal(scan.frames[2].voxels, series.frames[2])
    assert scan.frames[0].grid.corners_mm == pytest.approx(series.grid.corners_mm, abs=0.01)
    assert "(no tags)" in panel.text("inputNoteLabel") and "(another plane)" in panel.text("inputNoteLabel")

    for node in nodes:
        node.SetAndObserveTransformNodeID(None)
    database._clear()
    panel.click("fillButton")
    assert scansIn(panel.logic.table)[0].timesMs == scan.timesMs and not panel.series()
    panel.logic.setSeries(*(slicer.util.getNodesByClass("vtkMRMLSequenceNode") or nodes)[:2])
    assert "another slice" in panel.text("problemLabel")


def test_enhanced_files_are_traced_though_their_nodes_hold_no_frames(panel, database, tmp_path):
    dicom_writer.write_exam(tmp_path / "enhanced", dicom_writer.write_enhanced)
    load_study(database._import(tmp_path / "enhanced"), "5.12")
    panel.widget.enter()
    assert list(panel.series().values()) == [True] * 3
    assert panel.logic.inputs.studies()[0].frame_times_ms == dicom_writer.TIMES_MS


def test_volumes_read_from_files_are_traced_until_they_are_edited(panel, scene, heart, tmp_path):
    for frame in range(3):
        write_volume(Volume(heart.tagged(0, frame), heart.grid), tmp_path / f"grid_{frame}.nrrd")
        node = slicer.modules.volumes.logic().AddArchetypeVolume(
            str(tmp_path / f"grid_{frame}.nrrd"), f"grid_{frame}", 4
        )
    panel.click("fillButton")
    assert list(panel.series().values()) == [True] and panel.logic.table.isEmpty
    slicer.util.updateVolumeFromArray(node, slicer.util.arrayFromVolume(node) + 1)
    panel.click("fillButton")
    assert panel.table() == [["grid_0"], ["grid_1"], ["grid_2"]]


def test_a_result_is_filed_under_its_study_and_takes_nothing_of_another(
    panel, scene, database, exams, engine, mid_result
):
    studies = [database._import(exam) for exam in exams]
    result, hierarchy = reconstruct_mid(panel, engine, mid_result), scene.GetSubjectHierarchyNode()
    assert result.cine.GetName() == "Simulated tagged heart result: Cine" and "PHANTOM1" in panel.text(
        "resultOwnerLabel"
    )
    own, other = (load_study(study, "5.12") for study in studies)
    study = hierarchy.GetItemParent(hierarchy.GetItemByDataNode(own[0]))
    assert hierarchy.GetItemAncestorAtLevel(hierarchy.GetItemByDataNode(result.cine), "Study") == study
    assert not any(
        b"PHANTOM" in file.read_bytes() or studies[0].encode() in file.read_bytes()
        for file in result.folder.glob("*.*")
    )

    drawing = scene.AddNewNodeByClass("vtkMRMLSegmentationNode")
    hierarchy.CreateItem(hierarchy.GetItemParent(hierarchy.GetItemByDataNode(other[0])), drawing)
    for selector in ("drawingSelector", "regionsSelector", "wallSelector"):
        panel.choose(selector, drawing)
    for button in ("followCheckBox", "carryButton", "plotRegionsButton", "plotCardiacButton"):
        panel.click(button)
        assert "Seed2" in panel.user.errors.pop(), button
    panel.logic.followMotion(add_markup(mid_result.centre))

    panel.choose("studyBox", "Phantom Seed2")
    assert panel.logic.result is None and layers("Yellow").GetBackgroundVolumeID() != result.cine.GetID()
    panel.click("openResultButton", result.folder)
    assert "PHANTOM1" in panel.text("resultOwnerLabel")
    panel.click("addScansButton")
    assert "another study" in panel.user.errors.pop()
    panel.type("startPathEdit", result.folder)
    panel.click("applyButton")
    panel.finish()
    assert "another study" in panel.text("stageLabel")


def test_a_result_from_the_command_line_joins_the_patient_whose_scans_it_is_given(panel, exams, mid_result, tmp_path):
    panel.click("openResultButton", shutil.copytree(mid_result.folder, tmp_path / "result"))
    assert panel.text("resultOwnerLabel") == "no patient" and panel.logic.result.browser.GetSelectedItemNumber() == 0
    panel.click("loadFolderButton", exams[0] / "sa_mid")
    panel.click("addScansButton")
    assert "PHANTOM1" in panel.user.questions.pop() and "PHANTOM1" in panel.text("resultOwnerLabel")
    panel.click("loadFolderButton", exams[1] / "sa_mid")
    assert panel.logic.result is None


def test_files_of_no_patient_from_several_folders_are_not_run_unasked(panel, heart, tmp_path):
    nodes = []
    for patient in ("one", "other"):
        (tmp_path / patient).mkdir()
        for frame in range(3):
            file = tmp_path / patient / f"grid_{frame}.nrrd"
            write_volume(Volume(heart.tagged(0, frame) + len(patient), heart.grid), file)
            nodes.append(slicer.modules.volumes.logic().AddArchetypeVolume(str(file), file.stem, 4))
    panel.user.agrees = False
    for fill in (lambda: panel.click("fillButton"), lambda: panel.logic.setSeries(nodes[:3], nodes[3:])):
        fill()
        panel.click("applyButton")
        assert str(tmp_path / "other") in panel.user.questions.pop() and not panel.logic.isRunning


def test_a_wall_left_in_the_output_folder_serves_its_own_patient_only(
    panel, database, exams, engine, mid_result, tmp_path
):
    for exam in exams:
        database._import(exam)
    panel.type("outputPathEdit", tmp_path / "out")
    wall = reconstruct_mid(panel, engine, mid_result).folder / "wall.seg.nrrd"
    wall.write_text("corrected")
    engine.apply(panel)
    assert wall.exists()
    panel.choose("studyBox", "Phantom Seed2")
    engine.apply(panel)
    assert not wall.exists() and wall.with_name("earlier-wall.seg.nrrd").read_text() == "corrected"


def test_the_region_reaches_the_engine_and_is_kept_with_the_ticks_in_a_saved_scene(panel, exams, engine, tmp_path):
    panel.click("loadFolderButton", exams[0])
    panel.tick("sa_base", False)
    panel.click("addRegionButton")
    box, grid = slicer.util.getNode("Region"), panel.logic.inputs.found.exam.planes[1].study.series[0].grid
    box.SetSize(10, 10, 10)
    panel.widget.enter()
    assert "too few tags" in panel.text("problemLabel")
    box.SetSize(50, 60, 70)
    save_and_reopen(tmp_path / "scene.mrb")
    assert list(panel.series().values()) == [False, True]
    engine.apply(panel)
    corners = np.array(engine.arguments[engine.arguments.index("--region") + 1 :][:24], float).reshape(8, 3)
    assert np.ptp(corners, axis=0) == pytest.approx([50, 60, 70], abs=0.01)
    assert corners.mean(0) == pytest.approx(grid.centre_mm, abs=0.01)
    assert np.array(slicer.util.getNode("Region").GetCenter()) * RAS == pytest.approx(grid.centre_mm, abs=0.01)
    panel.click("loadFolderButton", exams[1])
    assert panel.text("regionSelector") == "Whole scans"
