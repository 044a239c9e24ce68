"""The report in a real browser."""

from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from InvTagLogic import load_result, load_study
from InvTagLogic.analysis import Wall, cardiac_strain, region_curves
from InvTagLogic.analysis.annotate import annotate
from InvTagLogic.analysis.labels import Region
from InvTagLogic.analysis.report.page import add_cardiac, add_regions
from InvTagLogic.cli.main import main
from InvTagLogic.core.geometry import Volume
from InvTagLogic.io.volumes import write_volume
from Testing.InvTagLogic.analysis.closed_forms import (
    CUBE,
    SLICE,
    annotated,
    ball,
    centred_grid,
    linear,
    misfit_of,
    result_of,
    study_of,
    twist,
)

MARKUP = "</script><img src=x onerror=\"document.title='ran'\"><!--/regions-->&amp; {{ 脳 }}"


def seen(page, picture):
    """The pixels on the screen where a picture is, without the rim that it shares with the page."""
    page.evaluate("Promise.all([...document.images].map((image) => image.decode()))")
    png = page.locator(f"[data-picture='{picture}']").screenshot(style="nav, .view b { visibility: hidden }")
    return np.asarray(Image.open(BytesIO(png)).convert("RGB"), int)[1:-1, 1:-1]


def centre_of_brightness(pixels):
    """Down and right, as shares of the picture."""
    return np.argwhere(pixels.min(-1) > 128).mean(0) / pixels.shape[:2]


def test_the_slider_moves_the_cine_the_maps_and_the_labels(open_report, stretched):
    page = open_report(stretched)
    expect(page.locator("nav output")).to_have_text("frame 2, 80 ms good")
    assert centre_of_brightness(seen(page, "untagged/0"))[1] == pytest.approx(0.5 + 4 / 60, abs=0.015)
    strained = seen(page, "max_principal/0")
    page.locator("#frame").press("Home")
    expect(page.locator("#scans .frame-name")).to_have_text("frame 0, 0 ms")
    assert centre_of_brightness(seen(page, "untagged/0"))[1] == pytest.approx(0.5, abs=0.015)
    middle = len(strained) // 2
    assert strained[middle, middle].sum() > 400 and seen(page, "max_principal/0")[middle, middle].sum() < 20

    page.click("#play")
    page.wait_for_function("() => document.getElementById('frame').value !== '0'")
    page.select_option("#plane", label="sagittal")
    expect(page.get_by_text("Cine, sagittal")).to_be_visible()
    expect(page.get_by_text("Cine, axial")).to_be_hidden()


def test_the_tag_lines_cover_dark_pixels_of_the_scan(open_report, tmp_path):
    annotated(result_of(twist(0.02), grid=centred_grid((48, 48, 48), 1.0))).save(tmp_path)
    page = open_report(tmp_path)
    drawn = [seen(page, f"scan/{series}") for series in range(3)]
    page.uncheck("#lines")
    for series, with_lines in enumerate(drawn):
        yellow = with_lines[..., 0] - with_lines[..., 2] > 100
        assert yellow.sum() > 500
        assert np.percentile(seen(page, f"scan/{series}")[yellow], 98) < 50


@pytest.mark.parametrize("axes", [np.eye(3), np.array([[0, -1, 0], [0, 0, -1], [1, 0, 0]])])
def test_the_patients_left_front_is_at_the_upper_right_however_the_voxels_are_stored(open_report, tmp_path, axes):
    grid = centred_grid((30, 30, 30), 2.0, axes)
    annotated(result_of(linear(np.eye(3)), grid=grid, body=lambda x: ball(2 * (x - [15, -15, 0])))).save(tmp_path)
    page = open_report(tmp_path)
    page.select_option("#plane", label="axial")
    picture = f"cine/{page.input_value('#plane')}"
    assert centre_of_brightness(seen(page, picture)) == pytest.approx([0.25, 0.75], abs=0.03)


def test_names_stay_text_and_folders_stay_private(open_report, tmp_path):
    result = result_of(twist(0.01), names=[MARKUP, "j", "k"])
    result.info["series"][0]["at_bounds"] = ["blur"]
    result.info["settings"]["prior"] = Path("/home/patient-name/own.safetensors")
    annotated(result).save(tmp_path)
    for name in ("replaced", MARKUP):
        add_regions(tmp_path / "report.html", region_curves(result, [Region(name, result.anatomy)]))
    page = open_report(tmp_path)
    for part in ("#warnings", "#scans", "#regions table", "#regions .legend", "#scanner table", "#settings"):
        expect(page.locator(part)).to_contain_text(MARKUP)
    assert page.title() == "InvTag report"
    expect(page.locator("#verdict")).to_have_text("doubtful")
    assert "own.safetensors" in page.content()
    assert "patient-name" not in page.content() and "replaced" not in page.content()


def test_uncertainty_is_shown_when_it_was_estimated(open_report, stretched, tmp_path):
    result = result_of(twist(0.01))
    for name, level in (("anatomy", 0.04), ("motion_00", 0.0), ("motion_01", 0.3)):
        result.extras[f"uncertainty/{name}.nrrd"] = lambda level=level: Volume(np.full(CUBE.shape, level), CUBE)
    annotated(result).save(tmp_path / "unsure")
    figures = open_report(tmp_path / "unsure").locator("[data-plane='0'] figure")
    expect(figures.filter(has_text="Motion uncertainty")).to_contain_text("0.3 mm")
    expect(figures.filter(has_text="Anatomy uncertainty")).to_contain_text("0.04")
    assert "ncertainty" not in open_report(stretched).inner_text("main")


def test_a_heart_prints_within_the_page_even_without_scripts(open_report, heart):
    radius_mm = np.linalg.norm(SLICE.all_positions(), axis=-1)
    wall = Wall.from_mask(Volume((radius_mm > 24) & (radius_mm < 33), SLICE))
    add_cardiac(heart / "report.html", cardiac_strain(load_result(heart), wall))
    page = open_report(heart, java_script_enabled=False, viewport={"width": 688, "height": 1000})
    page.emulate_media(media="print")
    expect(page.locator("#maps")).to_contain_text("through the plane was not measured")
    expect(page.locator("#cardiac .bullseye")).to_have_count(3)
    expect(page.locator("nav")).to_be_hidden()
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= 688
    assert 2 <= page.pdf(format="A4").count(b"/Type /Page\n") <= 5


def test_the_command_draws_the_report_again_but_only_with_the_right_scans(tmp_path, capsys):
    result = result_of(twist(0.01))
    for series in study_of(result).series:
        for frame, voxels in enumerate(series.frames):
            write_volume(Volume(voxels, CUBE), tmp_path / f"scans/{series.name}_{frame}.nrrd")
    study = load_study(tmp_path / "scans")
    for fitted, series in zip(result.info["series"], study.series, strict=True):
        fitted["files"] = list(series.file_names)
    annotate(result, study, misfit_of(result))
    result.save(tmp_path / "out")
    page, command = tmp_path / "out/report.html", ["report", str(tmp_path / "out"), str(tmp_path / "scans")]
    assert main(command) == 2
    page.unlink()
    assert main(command) == 0
    assert 'id="scans"' in page.read_text()
    for file in (tmp_path / "scans").glob("k_*"):
        file.rename(file.with_name("a" + file.name[1:]))
    assert main([*command, "--overwrite"]) == 2
    assert "not the scans" in capsys.readouterr().err
