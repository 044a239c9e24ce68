import json

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st

from InvTagLogic import load_result
from InvTagLogic.analysis.strain_maps import StrainMaps
from InvTagLogic.core.geometry import Volume
from Testing.InvTagLogic.analysis.closed_forms import (
    BALL_MM,
    CUBE,
    SLICE,
    annotated,
    ball,
    centred_grid,
    linear,
    result_of,
    turned,
    twist,
)

STORED = 2e-4
"""Maps are rounded to 2⁻¹²."""


def in_tissue(result, name, frame=1):
    maps = StrainMaps(result)
    mask = maps.mask(frame).voxels > 0
    assert mask.sum() > 100
    return (maps.tensor(frame) if name == "tensor" else maps.scalar(name, frame)).voxels[mask]


@pytest.mark.parametrize(
    ("gradient", "expected"),
    [
        (
            np.diag([1.2, 1, 0.9]),
            {"max_principal": 0.22, "mid_principal": 0, "min_principal": -0.095, "max_shear": 0.1575},
        ),
        (np.diag([1.1, 1.1, 1.1]), {"max_principal": 0.105, "max_shear": 0, "volume_change": 0.331}),
        (
            [[1, 0.3, 0], [0, 1, 0], [0, 0, 1]],
            {
                "max_principal": 0.0225 + 0.15 * np.sqrt(1.0225),
                "min_principal": 0.0225 - 0.15 * np.sqrt(1.0225),
                "volume_change": 0,
                "tensor": [0, 0.15, 0, 0.045, 0, 0],
            },
        ),
    ],
    ids=["stretch", "swelling", "shear"],
)
def test_uniform_deformations_give_their_exact_strain(gradient, expected):
    result = result_of(linear(gradient))
    for name, value in expected.items():
        assert np.abs(in_tissue(result, name) - value).max() < STORED, name


def test_twist_gives_its_exact_strain_at_the_frames_own_positions():
    maps = StrainMaps(result_of(twist(0.02)))
    shear = 0.02 * np.linalg.norm(CUBE.all_positions()[..., :2], axis=-1)
    error = maps.scalar("max_principal", 1).voxels - (shear**2 + shear * np.sqrt(shear**2 + 4)) / 4
    assert np.abs(error[maps.mask(1).voxels > 0]).max() < 3e-4


def triples(limit):
    return st.tuples(*[st.floats(-limit, limit)] * 3)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(triples(0.2), triples(90), triples(60), triples(90), st.booleans())
def test_strain_ignores_rigid_motion_and_how_the_grid_lies(stretches, fibres, turn, grid_turn, mirrored):
    stretch = turned(*fibres) @ np.diag(1 + np.array(stretches)) @ turned(*fibres).T
    grid = centred_grid((20, 16, 14), (2.5, 3.0, 4.0), turned(*grid_turn) * [1, 1, -1 if mirrored else 1])
    result = result_of(linear(turned(*turn) @ stretch, (1, -2, 3)), grid=grid)
    tensor = (stretch @ stretch - np.eye(3)) / 2
    assert np.abs(in_tissue(result, "tensor") - tensor[np.triu_indices(3)]).max() < STORED
    for name, value in zip(("min", "mid", "max"), np.linalg.eigvalsh(tensor), strict=True):
        assert np.abs(in_tissue(result, f"{name}_principal") - value).max() < STORED


def test_a_turn_is_reported_as_rigid_and_leaves_nothing_else():
    result = annotated(result_of(linear(turned(0, 12, 16), (3, 0, 4))))
    assert result.info["strain"]["rigid"][1] == pytest.approx({"rotation_deg": 20, "translation_mm": 5}, abs=0.05)
    assert not in_tissue(result, "max_principal").any()
    assert not in_tissue(result, "nonrigid_displacement").any()


def test_the_nonrigid_displacement_is_what_is_left_of_a_turned_stretch():
    forwards, back = linear(turned(0, 0, 30) @ np.diag([1.2, 1, 1]), (3, 0, 0))
    maps = StrainMaps(result_of((forwards, back)))
    error = maps.nonrigid_vector(1).voxels - back(CUBE.all_positions()) * [0.2, 0, 0]
    assert np.abs(error[maps.mask(1).voxels > 0]).max() < 0.1


def test_air_is_masked_where_it_is_in_each_frame_but_dark_inner_tissue_is_not():
    def hollow(x):
        return ball(x) * (np.linalg.norm(x, axis=-1) > 8)

    maps = StrainMaps(result_of(linear(1.05 * np.eye(3), (0, 9, 0)), body=hollow))
    distance_mm = np.linalg.norm(CUBE.all_positions() - [0, 9, 0], axis=-1)
    strain = maps.scalar("max_principal", 1).voxels
    assert strain[distance_mm < BALL_MM].min() > 0.05
    assert not strain[distance_mm > BALL_MM + 8].any()


def test_a_slice_has_in_plane_strain_only():
    result = annotated(result_of(linear(np.diag([0.9, 0.8, 1])), grid=SLICE))
    assert result.info["strain"]["in_plane"]
    assert "strain/mid_principal_01.nrrd" not in result.extras
    # With a third, unmeasured strain of zero, the largest would be zero.
    assert in_tissue(result, "max_principal") == pytest.approx(-0.095, abs=STORED)
    assert in_tissue(result, "volume_change") == pytest.approx(-0.28, abs=STORED)


def test_a_stack_with_two_tag_directions_has_no_shear_between_its_slices():
    result = result_of(twist(0.01))
    del result.info["series"][2]
    result.info["through_plane_measured"] = False
    assert np.abs(in_tissue(result, "max_principal")).max() < STORED


def test_saved_maps_and_summary(stretched):
    image = sitk.ReadImage(stretched / "strain/max_principal_02.nrrd")
    assert image.EvaluateAtPhysicalPoint((24.0, 0.0, 0.0)) == pytest.approx(0.22, abs=STORED)
    assert image.EvaluateAtPhysicalPoint((0.0, 28.0, 0.0)) == 0
    tensor = load_result(stretched).extras["strain/tensor_02.nrrd"]()
    assert tensor.sample([4.0, 0, 0]) == pytest.approx([0.22, 0, 0, 0, 0, 0], abs=STORED)
    summary = json.loads((stretched / "result.json").read_text())["strain"]["measures"]["max_principal"]
    assert summary["mean"] == pytest.approx([0, 0.105, 0.22], abs=STORED)
    assert summary["range"] == [0, 0.25]


def test_a_result_without_tissue_still_gets_its_files():
    result = annotated(result_of(twist(0.01), body=lambda x: 0 * ball(x)))
    files = [make() for make in result.extras.values()]
    assert not any(file.voxels.any() for file in files if isinstance(file, Volume))
    assert result.info["quality"]["frames"][1]["verdict"] == "bad"
