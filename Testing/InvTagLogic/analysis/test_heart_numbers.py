"""heart.json and heart.csv, against the simulator's probes and against closed forms."""

import csv
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from InvTagLogic.analysis import Wall
from InvTagLogic.analysis.cardiac.folder import global_numbers, measure_heart, measure_planes
from InvTagLogic.analysis.cardiac.long_axis import LongAxisWall
from InvTagLogic.analysis.cardiac.planes import HeartPlane, open_planes
from InvTagLogic.analysis.cardiac.segments import SEGMENTS, levels_of
from InvTagLogic.analysis.cardiac.wall_file import WALL_FILE, wall_of, write_wall
from InvTagLogic.cli.main import main
from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Volume
from InvTagLogic.io.volumes import read_volume
from Testing.InvTagLogic.analysis.closed_forms import SLICE, centred_grid, everywhere, linear, result_of, turned

X, Y, _ = np.moveaxis(SLICE.all_positions(), -1, 0)
RING = (np.hypot(X, Y) > 24) & (np.hypot(X, Y) < 33)
ARCH = (np.hypot(X / 20, (Y + 30) / 62) > 1) & (np.hypot(X / 28, (Y + 30) / 70) < 1) & (Y > -30)


def numbers_in(folder):
    return json.loads((folder / "heart.json").read_text())


def cardiac(folder, *options):
    return main(["cardiac", str(folder), "--out", str(folder / "heart.csv"), "--overwrite", "--no-report", *options])


def scaled(mask, scales, times_ms=None, grid=SLICE):
    """A wall that is given, in a slice that shrinks evenly."""
    result = result_of(*(linear(scale * np.eye(3)) for scale in scales), grid=grid, body=everywhere)
    result.info["frame_times_ms"] = times_ms
    return HeartPlane("slice", result, wall=wall_of(Volume(mask, grid)), source="given")


@pytest.mark.parametrize(
    ("name", "tolerance"), [("gcs_percent", 1), ("gls_percent", 1.5), ("grs_percent", 8), ("twist_deg", 1)]
)
def test_the_global_numbers_are_true(true_exam, measured_exam, name, tolerance):
    assert numbers_in(measured_exam)[name] == pytest.approx(true_exam[1][name], abs=tolerance)


def test_in_a_volume_the_fibres_follow_a_wall_that_narrows():
    """A cone at 45° is stretched along its axis alone, which lengthens its side and its normal alike."""
    grid, circle = centred_grid((40, 40, 20), 2.0), np.exp(2j * np.pi * np.arange(60) / 60)
    endo, epi = ([np.c_[(r + z) * circle.real, (r + z) * circle.imag, [z] * 60] for z in (-8, 0, 8)] for r in (16, 24))
    result = result_of(linear(np.diag([1, 1, 0.8])), grid=grid, body=everywhere)
    heart = measure_planes([HeartPlane("volume", result, wall=Wall.from_contours(endo, epi), source="given")])
    for name in ("gls_percent", "grs_percent"):
        assert heart.global_numbers[name] == pytest.approx(100 * (np.sqrt((1 + 0.8**2) / 2) - 1), abs=0.1)


@pytest.mark.parametrize("gap_mm", [8.7, 9.0, 10.1, 13.3])
def test_four_even_slices_have_the_same_levels_at_any_gap(gap_mm):
    circle = np.exp(2j * np.pi * np.arange(12) / 12)
    endo, epi = ([np.c_[r * circle.real, r * circle.imag, [n * gap_mm] * 12] for n in range(4)] for r in (16, 24))
    assert levels_of(Wall.from_contours(endo, epi), np.array([0, 0, 1]), []) == ["basal", "mid", "mid", "apical"]


def test_torsion_is_twist_over_the_38_mm_between_the_planes(measured_exam):
    numbers = numbers_in(measured_exam)
    assert numbers["torsion_deg_per_cm"] == pytest.approx(numbers["twist_deg"] / 3.8, rel=0.02)


def test_the_weak_sector_is_the_weakest_and_is_no_fault_of_tracking(true_exam, measured_exam):
    keys = ("to_weak_sector_lps", "to_right_ventricle_lps", "to_base_lps")
    weak, septal, to_base = (np.array(true_exam[1][key]) for key in keys)
    true_deg = np.degrees(np.arctan2(weak @ np.cross(to_base, septal), -weak @ septal))
    segments = numbers_in(measured_exam)["segments"]
    weakest = SEGMENTS[max(segments, key=lambda row: row["circumferential_percent"])["aha"] - 1]
    off_deg = (weakest.start_deg + weakest.width_deg / 2 - true_deg + 180) % 360 - 180
    assert abs(off_deg) < weakest.width_deg / 2 + 10
    assert {row["verdict"] for row in segments} == {"good"}
    assert np.median([row["time_to_peak_ms"] for row in segments]) == pytest.approx(345, abs=25)


def test_a_segment_that_loses_its_tags_is_the_only_bad_one(measured_exam):
    (plane,) = open_planes(measured_exam / "sa_mid")
    section = measure_planes([plane]).sections[0]
    lost_mm = section.borders_mm[:, :, section.aha == 10].mean((1, 2))
    plane.result.confidence = [
        Volume(one.voxels * (np.linalg.norm(one.grid.all_positions() - at_mm, axis=-1) > 13), one.grid)
        for one, at_mm in zip(plane.result.confidence, lost_mm, strict=True)
    ]
    heart = measure_planes([plane])
    assert [row["aha"] for row in heart.segments if row["verdict"] != "good"] == [10]
    assert any("segment 10" in warning for warning in heart.warnings)


def test_the_table_keeps_green_strain_beside_percent(measured_exam):
    rows = list(csv.DictReader((measured_exam / "heart.csv").read_text("utf-8-sig").splitlines()))
    assert list(rows[0])[:5] == ["segment", "aha", "frame", "time_ms", "circumferential"]
    peaks = {row["plane"]: row for row in rows if (row["aha"], row["frame"]) == ("0", "4")}
    green, percent = (float(peaks["sa_base"][key]) for key in ("circumferential", "circumferential_percent"))
    assert 100 * (np.sqrt(1 + 2 * green) - 1) == pytest.approx(percent, abs=1.2)
    assert (peaks["la_2ch"]["circumferential"], peaks["sa_base"]["longitudinal_percent"]) == ("", "")


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.booleans(), st.floats(0.7, 0.95), st.tuples(*[st.floats(-90, 90)] * 3))
def test_even_shrinking_gives_its_strain_and_rates_in_any_plane(is_ring, scale, degrees):
    grid = centred_grid(SLICE.shape, SLICE.spacing_mm, turned(*degrees))
    scales = 1 - (1 - scale) * np.array([0.2, 0.7, 1, 0.7, 0.3, 0.2])
    numbers = measure_planes([scaled(RING if is_ring else ARCH, scales, list(range(0, 700, 100)), grid)]).document()
    shown, absent = ("gcs_percent", "gls_percent") if is_ring else ("gls_percent", "gcs_percent")
    assert numbers[shown] == pytest.approx(100 * (scale - 1), abs=0.05)
    assert (numbers[absent], numbers["twist_deg"]) == (None, None)
    rates = numbers["strain_rate_per_s"]["circumferential" if is_ring else "longitudinal"]
    assert rates == pytest.approx({"systolic": -5 * (1 - scale), "early_diastolic": 4 * (1 - scale)}, abs=0.01)
    assert {row["time_to_peak_ms"] for row in numbers["segments"]} == {300}


def test_what_the_scans_cannot_show_is_said():
    numbers = measure_planes([scaled(RING, [0.95, 0.9])]).document()
    assert numbers["strain_rate_per_s"]["circumferential"] is None
    for words in ("still shortening", "no frame times", "which side the apex"):
        assert words in " ".join(numbers["warnings"])


def test_a_wall_is_read_as_its_plane_demands():
    assert isinstance(wall_of(Volume(RING, SLICE)), Wall)
    assert isinstance(wall_of(Volume(ARCH, SLICE)), LongAxisWall)
    for mask, view in ((RING & (X < 23), None), (RING & (X < 15), None), (ARCH, "short_axis"), (RING, "long_axis")):
        with pytest.raises(InputError):
            wall_of(Volume(mask, SLICE), view)


def test_saved_walls_give_the_same_numbers_to_a_cohort(measured_exam):
    assert global_numbers(measured_exam).items() <= numbers_in(measured_exam).items()


def test_an_edited_wall_is_used_and_kept_until_it_is_found_again(exam):
    file, before = exam / "sa_base" / WALL_FILE, numbers_in(exam)
    labels = read_volume(file)
    wall = labels.voxels == 1
    inner_half = wall & ndimage.binary_erosion(ndimage.binary_fill_holes(wall[..., 0]), iterations=3)[..., None]
    write_wall(Volume(np.where(wall, inner_half, labels.voxels).astype(np.uint8), labels.grid), file)
    edited = file.read_bytes()
    assert cardiac(exam) == 0
    assert numbers_in(exam)["gcs_percent"] < before["gcs_percent"] - 0.5
    assert file.read_bytes() == edited
    assert cardiac(exam, "--find-again") == 0
    assert numbers_in(exam)["gcs_percent"] == before["gcs_percent"]


def test_an_erased_wall_leaves_its_plane_out(exam):
    labels = read_volume(exam / "sa_apex" / WALL_FILE)
    write_wall(Volume(0 * labels.voxels, labels.grid), exam / "sa_apex" / WALL_FILE)
    heart = measure_heart(exam)
    assert heart.global_numbers["twist_deg"] is None
    assert any("sa_apex is empty" in warning for warning in heart.warnings)


def test_a_damaged_wall_is_named_and_kept(exam, capsys):
    (exam / "sa_mid" / WALL_FILE).write_bytes(b"NRRD0004\nbroken")
    assert cardiac(exam) == 2
    assert WALL_FILE in capsys.readouterr().err
    assert (exam / "sa_mid" / WALL_FILE).read_bytes().endswith(b"broken")


def test_without_a_heart_there_are_no_numbers(exam, capsys):
    assert cardiac(exam / "off_heart") == 2
    assert "No left ventricle" in capsys.readouterr().err
    assert not list((exam / "off_heart").glob("heart.*"))


def test_the_numbers_never_replace_another_json_file(exam):
    before = (exam / "exam.json").read_bytes()
    assert main(["cardiac", str(exam), "--out", str(exam / "exam.csv"), "--overwrite", "--no-report"]) == 0
    assert (exam / "exam.json").read_bytes() == before
