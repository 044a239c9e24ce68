import csv
from io import BytesIO

import numpy as np
import pytest
from PIL import Image

from InvTagLogic import load_result
from InvTagLogic.analysis import Wall, cardiac_strain
from InvTagLogic.analysis.cardiac.bullseye import bullseye_png
from InvTagLogic.cli.main import main
from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Volume
from InvTagLogic.io.volumes import write_volume
from Testing.InvTagLogic.analysis.closed_forms import (
    SLICE,
    centred_grid,
    contraction,
    everywhere,
    linear,
    result_of,
    turned,
    twist,
)

ENDO_MM, EPI_MM = 24.0, 33.0
RADIUS_MM = np.linalg.norm(SLICE.all_positions(), axis=-1)
WALL = (RADIUS_MM > ENDO_MM) & (RADIUS_MM < EPI_MM)


def circle(radius_mm, height_mm=0.0, points=12):
    angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
    return np.stack([radius_mm * np.cos(angles), radius_mm * np.sin(angles), np.full(points, height_mm)], -1)


CONTOURS = Wall.from_contours([circle(ENDO_MM)], [circle(EPI_MM)])


def by_segment(strain, frame=1):
    return {row.aha: row for row in strain.rows if row.frame == frame}


def assert_contracted_by_200_mm2(row, tolerance=2e-3):
    """The means, by area, of (r² / R² - 1) / 2 and (R² / r² - 1) / 2."""
    area = EPI_MM**2 - ENDO_MM**2
    assert row.circumferential == pytest.approx(-200 * np.log(EPI_MM / ENDO_MM) / area, abs=tolerance)
    assert row.midwall_circumferential == pytest.approx(-100 / 28.5**2, abs=tolerance)
    assert row.radial == pytest.approx(100 * np.log((EPI_MM**2 - 200) / (ENDO_MM**2 - 200)) / area, abs=tolerance)


@pytest.mark.parametrize(
    "wall",
    [
        CONTOURS,
        Wall.from_contours([circle(ENDO_MM, points=200)[::-1]], [circle(EPI_MM, points=7)]),
        Wall.from_mask(Volume(WALL, SLICE)),
    ],
    ids=["contours", "uneven contours", "segment"],
)
def test_a_contracting_ring_gives_its_exact_strain(heart, wall):
    strain = cardiac_strain(load_result(heart), wall)
    assert strain.peak_frame == 2
    rows = by_segment(strain, 2)
    assert list(rows) == [0, 7, 8, 9, 10, 11, 12]
    for row in rows.values():
        assert_contracted_by_200_mm2(row, 4e-3)
        # The apex is towards the feet, from where a turn about +z looks clockwise.
        assert row.rotation_deg == pytest.approx(-5, abs=0.01)


def test_a_tilted_slice_gives_the_same_strain():
    tilt, (forwards, back) = turned(40, 30, 10), contraction(200)
    motion = (lambda x: forwards(x @ tilt) @ tilt.T, lambda x: back(x @ tilt) @ tilt.T)
    result = result_of(motion, grid=centred_grid(SLICE.shape, SLICE.spacing_mm, tilt), body=everywhere)
    wall = Wall.from_contours([circle(ENDO_MM) @ tilt.T], [circle(EPI_MM) @ tilt.T])
    assert_contracted_by_200_mm2(by_segment(cardiac_strain(result, wall))[0])


def test_a_heart_that_only_slides_has_no_strain_or_rotation():
    result = result_of(linear(np.eye(3), (6, -3, 0)), grid=SLICE, body=everywhere)
    for row in cardiac_strain(result, CONTOURS).rows:
        assert (row.circumferential, row.radial, row.rotation_deg) == pytest.approx((0, 0, 0), abs=1e-6)


def thickening_towards(direction_lps):
    def forwards(x):
        return x * (1 + 0.2 * np.maximum(x @ direction_lps / np.linalg.norm(x, axis=-1), 0) ** 8)[..., None]

    return result_of((forwards, lambda x: x), grid=SLICE, body=everywhere)


@pytest.mark.parametrize(
    ("direction_lps", "insertion_mm", "name"),
    [
        ((0, -1, 0), None, "mid anterior"),
        ((-0.87, -0.5, 0), None, "mid anteroseptal"),
        ((0.87, 0.5, 0), None, "mid inferolateral"),
        ((-0.87, -0.5, 0), (-33, 0, 0), "mid anterior"),
        ((-0.87, 0.5, 0), (-33, 0, 0), "mid anteroseptal"),
    ],
)
def test_segments_lie_where_a_cardiologist_expects_them(direction_lps, insertion_mm, name):
    strain = cardiac_strain(thickening_towards(np.array(direction_lps)), CONTOURS, insertion_mm)
    assert max(strain.rows, key=lambda row: row.radial).segment == name


def test_the_bullseye_shows_the_anteroseptal_segment_at_the_upper_left():
    strain = cardiac_strain(thickening_towards(np.array([-0.87, -0.5, 0])), CONTOURS)
    picture = np.asarray(Image.open(BytesIO(bullseye_png(strain, "radial", 1))), int)
    disc = picture[: int(0.85 * len(picture))]
    rows, columns = np.nonzero(disc[..., 0] - disc[..., 2] > 60)
    assert rows.mean() < 0.45 * picture.shape[0] and columns.mean() < 0.35 * picture.shape[1]


@pytest.mark.parametrize("base", [1, -1])
def test_a_stack_is_divided_from_its_wide_end_to_its_narrow_end(base):
    result = result_of(twist(np.radians(0.25)), grid=centred_grid((46, 46, 25), 2.0), body=everywhere)
    slices = [(1.0, 20 * base), (0.6, -20 * base), (0.85, 0)]
    endo, epi = ([circle(radius_mm * size, z) for size, z in slices] for radius_mm in (ENDO_MM, EPI_MM))
    rows = by_segment(cardiac_strain(result, Wall.from_contours(endo, epi[::-1])))
    assert list(rows) == list(range(17))
    assert [rows[aha].rotation_deg for aha in (1, 7, 13)] == pytest.approx([-5, 0, 5], abs=0.01)


@pytest.mark.parametrize(
    ("endo", "epi", "cause"),
    [
        ([circle(EPI_MM)], [circle(ENDO_MM)], "Swap"),
        ([circle(ENDO_MM)], [], "one of each"),
        ([circle(ENDO_MM)[:3]], [circle(EPI_MM)], "fewer than four"),
        ([circle(ENDO_MM)], [circle(EPI_MM)[:6]], "does not go round"),
        ([circle(ENDO_MM)], [circle(EPI_MM, 8)], "one plane"),
        ([circle(ENDO_MM, 40)], [circle(EPI_MM, 40)], "outside the result"),
    ],
)
def test_unusable_contours_are_refused(heart, endo, epi, cause):
    with pytest.raises(InputError, match=cause):
        cardiac_strain(load_result(heart), Wall.from_contours(endo, epi))


@pytest.mark.parametrize("mask", [RADIUS_MM < EPI_MM, WALL & (SLICE.all_positions()[..., 0] < 20)])
def test_a_segment_that_is_no_ring_is_refused(mask):
    with pytest.raises(InputError, match="not a closed ring"):
        Wall.from_mask(Volume(mask, SLICE))


def test_the_command_writes_the_table_the_picture_and_the_report(heart, markups, tmp_path, capsys):
    curves = ["--endo", str(markups("endo", circle(ENDO_MM))), "--epi", str(markups("epi", circle(EPI_MM)))]
    options = ["--insertion", str(markups("rv", [(-33, 0, 0)])), "--level", "apical"]
    assert main(["cardiac", str(heart), *curves, *options, "--out", str(tmp_path / "lv.csv")]) == 0
    assert "End-systole is frame 2: circumferential strain -0.124" in capsys.readouterr().out
    table = list(csv.DictReader((tmp_path / "lv.csv").read_text("utf-8-sig").splitlines()))
    assert [row["aha"] for row in table if row["frame"] == "2"] == ["0", "13", "14", "15", "16"]
    assert Image.open(tmp_path / "lv.png").width > 400
    assert "apical septal" in (heart / "report.html").read_text()


def test_the_command_asks_which_label_is_the_wall(heart, tmp_path, capsys):
    write_volume(Volume((2 * WALL + (RADIUS_MM <= ENDO_MM)).astype(np.uint8), SLICE), tmp_path / "lv.nrrd")
    command = ["cardiac", str(heart), "--wall", str(tmp_path / "lv.nrrd"), "--out", str(tmp_path / "lv.csv")]
    assert main(command) == 2
    assert "--segment" in capsys.readouterr().err
    assert main([*command, "--segment", "2", "--no-report"]) == 0
    assert "Cardiac strain" not in (heart / "report.html").read_text()
