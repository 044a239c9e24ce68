"""An exam's report in a real browser, its movie, and its DICOM series."""

import json
import shutil
import subprocess

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from PIL import Image
from playwright.sync_api import expect

from InvTagLogic import load_result
from InvTagLogic.analysis.report.exam import write_exam_report
from InvTagLogic.cli.main import main

MARKUP = "</script><img src=x onerror=\"document.title='ran'\">{{ 脳 }}"


def edit_exam(folder, change):
    record = json.loads((folder / "exam.json").read_text())
    change(record)
    (folder / "exam.json").write_text(json.dumps(record))


def test_the_report_opens_with_the_numbers_plays_and_prints_on_two_pages(open_report, measured_exam):
    page = open_report(measured_exam, viewport={"width": 1100, "height": 800})
    numbers = json.loads((measured_exam / "heart.json").read_text())
    expect(page.locator("#gcs dd")).to_have_text(f"−{-numbers['gcs_percent']:.1f}%")
    expect(page.locator(".bullseye")).to_be_in_viewport()
    tops = [page.locator(part).bounding_box()["y"] for part in ("#gcs", ".bullseye", "#walls", "#technical")]
    assert tops == sorted(tops)

    def wall_width_at(frame):
        page.locator("#heart-frame").fill(str(frame))
        return page.locator(".moving path").first.bounding_box()["width"]

    assert wall_width_at(4) < 0.97 * wall_width_at(0)
    page.locator("#heart-play").click()
    expect(page.locator("#heart-when")).not_to_have_text("18 ms")
    page.locator("#heart-wall").uncheck()
    expect(page.locator(".moving path").first).to_be_hidden()
    for paper in ("A4", "Letter"):
        assert page.pdf(format=paper).count(b"/Type /Page\n") <= 2
    page.set_viewport_size({"width": 380, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_names_stay_text_and_the_folder_stays_private(open_report, exam):
    edit_exam(exam, lambda record: record["planes"][0].update(name=MARKUP))
    assert main(["report", str(exam), "--overwrite"]) == 0
    expect(open_report(exam).locator(".films figcaption").first).to_contain_text(MARKUP)
    assert exam.parent.name not in (exam / "report.html").read_text()


def test_the_report_of_an_exam_without_a_heart_says_so(open_report, exam):
    edit_exam(exam, lambda record: record.update(planes=record["planes"][-1:]))
    assert set(write_exam_report(exam).values()) == {None}
    page = open_report(exam)
    expect(page.locator("#no-heart")).to_contain_text("No left ventricle")
    expect(page.locator("#gcs")).to_have_count(0)


def test_a_damaged_wall_does_not_fail_the_report_of_a_run(exam):
    (exam / "sa_mid/wall.seg.nrrd").write_bytes(b"broken")
    write_exam_report(exam)
    page = (exam / "report.html").read_text()
    assert "wall.seg.nrrd" in page
    assert "No left ventricle" not in page
    assert exam.parent.name not in page


def test_the_movie_turns_the_wall_blue_in_systole(measured_exam, tmp_path):
    assert main(["export", str(measured_exam / "sa_mid"), "--out", str(tmp_path / "beat.gif")]) == 0
    with Image.open(tmp_path / "beat.gif") as movie:
        blueness = []
        for frame in range(movie.n_frames):
            movie.seek(frame)
            blueness.append((np.asarray(movie.convert("RGB"), float) @ [-1, 0, 1]).mean())
    assert (len(blueness), np.argmax(blueness)) == (8, 4)


def test_a_head_gets_a_movie_too_which_replaces_no_file(stretched, tmp_path):
    command = ["export", str(stretched), "--out", str(tmp_path / "head.gif")]
    assert (main(command), main(command)) == (0, 2)
    assert Image.open(tmp_path / "head.gif").n_frames == 3


def as_dicom(result, scans, out, *options):
    return main(["export", str(result), "--format", "dicom", "--scans", str(scans), "--out", str(out), *options])


def test_dicom_series_are_valid_and_belong_to_the_scans_study(true_exam, measured_exam, tmp_path):
    assert shutil.which("dciodvfy"), "This test needs dicom3tools: install what Testing/system-packages.txt lists."
    scans = shutil.copytree(true_exam[0] / "tagged/sa_mid", tmp_path / "scans")
    for file in scans.iterdir():
        source = pydicom.dcmread(file)
        source.SpecificCharacterSet, source.PatientName = "ISO_IR 100", "Fantôme^Simulé"
        source.save_as(file)
    assert as_dicom(measured_exam / "sa_mid", scans, tmp_path / "pacs") == 0
    files = {folder.name.removeprefix("sa_mid_"): folder / "IM00005.dcm" for folder in (tmp_path / "pacs").iterdir()}
    headers = {name: pydicom.dcmread(file) for name, file in files.items()}
    assert len({header.SeriesInstanceUID for header in (source, *headers.values())}) == 5
    for name, header in headers.items():
        assert "Error" not in subprocess.run(["dciodvfy", files[name]], capture_output=True).stderr.decode("latin-1")
        for field in ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
            assert header[field].value == source[field].value
    image, cine = sitk.ReadImage(str(files["cine"])), load_result(measured_exam / "sa_mid").cine[4]
    assert image.TransformIndexToPhysicalPoint((7, 30, 0)) == pytest.approx(cine.grid.positions([7, 30, 0]), abs=0.01)
    assert np.abs(sitk.GetArrayFromImage(image).T - cine.voxels).max() <= 0.51
    strain = headers["circumferential"]
    percent = strain.pixel_array * strain.RealWorldValueMappingSequence[0].RealWorldValueSlope
    assert percent[percent != 0].mean() == pytest.approx(true_exam[1]["gcs_percent"], abs=2)


def test_dicom_stays_out_of_the_result_and_off_other_scans(true_exam, exam, tmp_path, capsys):
    scans = true_exam[0] / "tagged"
    assert as_dicom(exam / "sa_mid", scans / "sa_mid", exam / "pacs") == 2
    assert "patient's name" in capsys.readouterr().err
    assert as_dicom(exam / "sa_mid", scans / "sa_base", tmp_path / "pacs") == 2
    assert "not among those given" in capsys.readouterr().err
    assert not (exam / "pacs").exists()
    assert not (tmp_path / "pacs").exists()


def test_dicom_never_replaces_files_of_the_user(true_exam, measured_exam, tmp_path):
    (tmp_path / "sa_mid_cine").mkdir()
    (tmp_path / "sa_mid_cine/notes.txt").write_text("mine")
    assert as_dicom(measured_exam / "sa_mid", true_exam[0] / "tagged/sa_mid", tmp_path, "--overwrite") == 2
    assert (tmp_path / "sa_mid_cine/notes.txt").read_text() == "mine"
