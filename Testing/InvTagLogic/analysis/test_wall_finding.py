"""The wall that is found, against the simulator's own and against rings with a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from InvTagLogic.analysis.cardiac.finder.cut import Cut
from InvTagLogic.analysis.cardiac.finder.systole import Systole
from InvTagLogic.analysis.cardiac.folder import measure_planes
from InvTagLogic.analysis.cardiac.planes import HeartPlane, open_planes
from InvTagLogic.analysis.cardiac.wall_file import WALL_FILE, read_wall
from InvTagLogic.analysis.tissue import nearest_values
from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.io.volumes import read_volume
from Testing.InvTagLogic.analysis.closed_forms import centred_grid, contraction, linear, result_of, turned

CHEST = centred_grid((72, 66, 1), (1.4, 1.4, 8.0))


def dice(found, true):
    found, true = nearest_values(found, true.grid.all_positions()) == 1, true.voxels > 0
    return 2 * (found & true).sum() / (found.sum() + true.sum())


def ring(inner_mm=20.0, wall_mm=9.0, blood=1.3, motions=None, grid=CHEST, cavity_tags=0.0):
    """A wall in air that contracts, unless other motions are given, and its mask."""

    def layers(x, cavity, muscle):
        radius_mm = np.linalg.norm(x[..., :2], axis=-1)
        return np.select([radius_mm < inner_mm, radius_mm < inner_mm + wall_mm], [cavity, muscle], 0.0)

    motions = motions or [contraction(share * inner_mm**2, 5 * share) for share in (0.1, 0.3, 0.45, 0.55, 0.3)]
    result = result_of(*motions, grid=grid, body=lambda x: layers(x, blood, 1.0))
    tagged = [layers(grid.all_positions() + back.voxels, cavity_tags, 1.0) for back in result.to_reference]
    # As the solver's does, the confidence stays full up to the tissue's edge.
    result.confidence = [Volume((1.5 * ndimage.gaussian_filter(one, (1, 1, 0))).clip(0, 1), grid) for one in tagged]
    return HeartPlane("ring", result), Volume(layers(grid.all_positions(), 0, 1), grid)


@pytest.mark.parametrize(("name", "least"), [("sa_base", 0.85), ("sa_mid", 0.85), ("sa_apex", 0.85), ("la_2ch", 0.75)])
def test_the_wall_of_each_plane_is_found(true_exam, measured_exam, name, least):
    found, _ = read_wall(measured_exam / name / WALL_FILE)
    assert dice(found, read_volume(true_exam[0] / f"truth/{name}_wall.nrrd")) > least


def test_the_noise_of_a_faded_chest_is_not_taken_for_systole():
    result, rng = ring(grid=centred_grid((150, 150, 1), (1.4, 1.4, 8.0)))[0].result, np.random.default_rng(0)
    grid = result.anatomy.grid
    is_chest = np.linalg.norm(grid.all_positions(), axis=-1) > 45
    result.confidence = [Volume(np.maximum(one.voxels, is_chest), grid) for one in result.confidence]
    noise_mm = 2.5 * ndimage.gaussian_filter(rng.normal(size=(*grid.shape, 3)), (2, 2, 0, 0)) * [1, 1, 0]
    result.from_reference[-1].voxels[is_chest] = noise_mm[is_chest]
    assert Systole.of(Cut(result, 2, 0)).end == 4


def test_a_plane_that_misses_the_heart_has_no_wall(measured_exam):
    assert not (measured_exam / "off_heart" / WALL_FILE).exists()
    assert not measure_planes(open_planes(measured_exam / "off_heart")).sections


def test_the_insertion_is_in_front_of_the_septum(true_exam, measured_exam):
    wall, insertion_mm = read_wall(measured_exam / "sa_mid" / WALL_FILE)
    arm = insertion_mm - wall.grid.positions(np.argwhere(wall.voxels).mean(0))
    septal, to_base = (np.array(true_exam[1][key]) for key in ("to_right_ventricle_lps", "to_base_lps"))
    assert 45 < np.degrees(np.arctan2(arm @ np.cross(to_base, septal), arm @ septal)) < 90


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.floats(12, 28), st.floats(6, 15), st.sampled_from([0.1, 1.0, 1.6]), st.floats(0, 90), st.floats(-4, 4))
def test_a_ring_is_found_with_dark_bright_or_unseen_blood(inner_mm, wall_mm, blood, degrees, shift_mm):
    grid = centred_grid(CHEST.shape, CHEST.spacing_mm, turned(0, 0, degrees))
    grid = Grid.from_axes(grid.shape, grid.axes, grid.spacing_mm, grid.origin_mm + grid.axes[:, 0] * shift_mm)
    plane, true = ring(inner_mm, wall_mm, blood, grid=grid)
    measure_planes([plane])
    assert plane.view == "short_axis"
    assert dice(plane.mask, true) > 0.85


def test_a_ring_is_found_in_a_crop_that_just_holds_it():
    plane, true = ring(grid=centred_grid((44, 44, 1), (1.4, 1.4, 8.0)))
    measure_planes([plane])
    assert dice(plane.mask, true) > 0.85


@pytest.mark.parametrize(
    "case",
    [
        {"motions": [linear(turned(0, 0, degrees)) for degrees in (4, 8, 12)]},
        {"motions": [linear(np.diag([s, 1 / s, 1])) for s in (1.05, 1.1, 1.2)]},
        {"cavity_tags": 1.0},
    ],
    ids=["a head that turns", "a tube that is squeezed", "a gel that shrinks"],
)
def test_what_is_no_ventricle_gets_no_numbers(case):
    assert set(measure_planes([ring(**case)[0]]).global_numbers.values()) == {None}


@pytest.mark.parametrize("level", [0.0, 1.0, np.nan])
def test_confidence_that_says_nothing_gives_no_wall(level):
    plane, _ = ring()
    plane.result.confidence = [Volume(np.full(CHEST.shape, level), CHEST)] * len(plane.result.cine)
    assert not measure_planes([plane]).sections


def test_a_result_without_confidence_says_what_to_do():
    plane, _ = ring()
    plane.result.confidence = None
    assert "reconstruct again" in " ".join(measure_planes([plane]).warnings)


def test_a_ring_that_the_other_planes_do_not_cross_is_not_the_ventricle(true_exam):
    def aside(volume):
        grid = volume.grid
        origin_mm = grid.origin_mm + 60 * grid.axes[:, 0]
        return Volume(volume.voxels, Grid.from_axes(grid.shape, grid.axes, grid.spacing_mm, origin_mm))

    planes = {plane.name: plane for plane in open_planes(true_exam[0] / "result")}
    result = planes["sa_mid"].result
    moved = {name: list(map(aside, getattr(result, name))) for name in ("cine", "from_reference", "confidence")}
    planes["sa_mid"].result = replace(result, anatomy=aside(result.anatomy), **moved)
    heart = measure_planes([planes[name] for name in ("sa_base", "sa_mid", "la_2ch")])
    assert [section.plane.name for section in heart.sections] == ["sa_base", "la_2ch"]
    assert any("found in sa_mid" in warning for warning in heart.warnings)
