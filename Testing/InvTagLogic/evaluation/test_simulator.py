import json
import subprocess
import sys

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from InvTagLogic.cli.main import main
from InvTagLogic.evaluation.metrics import started_inside
from InvTagLogic.evaluation.simulator.phantoms import Ventricle
from InvTagLogic.evaluation.simulator.settings import CaseSettings
from InvTagLogic.evaluation.simulator.tagging import spamm_profile
from InvTagLogic.evaluation.simulator.view import View
from InvTagLogic.io.volumes import read_volume

TINY = ["--size", "24", "24", "24", "--frames", "2"]


def scan(case, name):
    return read_volume(case.folder / f"tagged/{name}.nii")


def truth(case, name):
    return read_volume(case.folder / f"truth/{name}.nrrd")


def jacobian_determinant(displacement):
    """Of a (3, z, y, x) field."""
    gradient = np.array([np.gradient(part) for part in displacement])
    return np.linalg.det(np.moveaxis(gradient, (0, 1), (-2, -1)) + np.eye(3))


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.floats(10, 180), st.integers(1, 8))
def test_pulses_add_up_on_a_tag_line_and_cancel_between_lines(flip, order):
    between, on_line = spamm_profile(np.array([0, np.pi]), flip, order)
    assert between == pytest.approx(1)
    assert on_line == pytest.approx(np.cos(np.radians(flip)), abs=1e-9)


def test_higher_order_pulses_give_thinner_lines():
    angles = np.linspace(0, 2 * np.pi, 1000)
    widths = [(spamm_profile(angles, 90, order) < 0.5).mean() for order in (1, 2, 4)]
    assert widths[0] == pytest.approx(0.5, abs=0.01)
    assert widths[0] > widths[1] > widths[2]


def test_the_flow_keeps_volume_and_carries_the_anatomy(make_case):
    case = make_case()
    motion = np.moveaxis(case.motion(1)[..., ::-1], -1, 0)
    assert np.abs(motion).mean() > 1
    assert np.abs(jacobian_determinant(motion) - 1)[1:-1, 1:-1, 1:-1].mean() < 0.01
    carried = ndimage.map_coordinates(case.cine(0), np.indices(motion.shape[1:]) + motion, mode="nearest")
    assert np.abs(carried - case.cine(1))[started_inside(case.motion(1))].mean() < 0.001


@pytest.mark.parametrize("flaws", [{}, {"oblique": 20, "tag_angle": 25, "trim": 4}, {"shift": 3, "misturn": 5}])
def test_each_scan_is_what_the_recorded_truth_predicts(make_case, flaws):
    case = make_case(blur=(0, 0, 0), motion=2, **flaws)
    cine, motion, facts = truth(case, "cine_01"), truth(case, "motion_01"), case.facts
    for name, series in facts["series"].items():
        volume, alignment = scan(case, f"{name}_01"), np.array(series["alignment_lps"])
        positions = volume.grid.all_positions() @ alignment[:3, :3].T + alignment[:3, 3]
        across = (positions + motion.sample(positions) - cine.grid.origin_mm) @ series["tag_directions_lps"][0]
        pattern = 0.75 * np.cos(2 * np.pi * across / facts["tag_spacing_mm"] + facts["tag_phase_at_grid_origin"][name])
        expected = cine.sample(positions) * (0.25 * (pattern + 0.25) + 0.75 * 0.75)
        inside = np.abs(positions - cine.grid.centre_mm).max(-1) < 15
        assert np.abs(volume.voxels - expected)[inside].mean() < 0.005
        assert np.allclose(alignment, np.eye(4)) == (name == "i" or "shift" not in flaws)


def test_series_are_tilted_trimmed_and_gapped_as_asked(make_case):
    case = make_case(oblique=20, tag_angle=30, trim=5, slice_mm=3, gap_mm=2)
    i, j = scan(case, "i_00").grid, scan(case, "j_00").grid
    assert np.degrees(Rotation.from_matrix(i.axes).magnitude()) == pytest.approx(20, abs=0.01)
    assert not np.allclose(i.axes, j.axes, atol=0.01)
    assert i.spacing_mm[2] == pytest.approx(5)
    assert j.shape[0] < i.shape[0]
    assert case.facts["series"]["i"]["tag_directions_lps"][0] @ i.axes == pytest.approx([0.866, 0.5, 0], abs=1e-3)


def test_thick_slices_lie_where_their_headers_say(make_case):
    case = make_case(size=(48, 48, 48), tag_flip=0, slice_mm=2, gap_mm=1, pixel_mm=1, oblique=15)
    for name, gain in case.facts["gain"].items():
        volume = scan(case, f"{name}_00")
        expected = truth(case, "cine_00").sample(volume.grid.all_positions())
        assert np.abs(volume.voxels / 1000 / gain - expected)[8:-8, 8:-8, 3:-3].mean() < 0.008


def test_a_head_turns_about_the_given_axis_and_comes_back(make_case):
    case = make_case(motion=0, rotation=20, rotation_axis=(1, 2, 2), reverse=True, frames=6)
    for frame, degrees in ((3, 20), (5, 10)):
        motion = truth(case, f"motion_{frame:02}")
        arms = motion.grid.all_positions().reshape(-1, 3) - motion.grid.centre_mm
        turn, _ = Rotation.align_vectors(arms, arms + motion.voxels.reshape(-1, 3))
        assert turn.as_rotvec(degrees=True) == pytest.approx(degrees * np.array([1, 2, 2]) / 3, abs=0.01)


def test_a_blob_is_where_the_truth_says(make_case):
    case = make_case(blob=(6, -4, 2, 3))
    added = truth(case, "cine_00").voxels - truth(make_case(), "cine_00").voxels
    centre = truth(case, "cine_00").grid.positions(np.argwhere(added > 1e-3).mean(0))
    assert centre == pytest.approx(case.facts["blob"]["centre_lps"], abs=0.2)


def test_a_grid_is_the_product_of_its_lines(make_case):
    sharp = {"blur": (0, 0, 0), "spamm_order": 3, "tag_angle": 45}
    lines, grid = make_case(**sharp), make_case(grid=True, **sharp)
    assert list(grid.facts["series"]) == ["ij", "k"]
    assert np.allclose(grid.scan("ij", 0) * grid.cine(0), lines.scan("i", 0) * lines.scan("j", 0), atol=1e-4)


def test_cspamm_pairs_differ_by_a_sinusoid_without_the_recovered_part(make_case):
    pair, signed, subtracted = (
        make_case(blur=(0, 0, 0), tag_flip=180, motion=0, cspamm=kind) for kind in ("pair", "signed", "subtracted")
    )
    assert np.allclose((pair.scan("ia", 1) - pair.scan("ib", 1)) / 2, signed.scan("i", 1), atol=1e-4)
    assert np.allclose(signed.scan("i", 1), 0.25 * signed.scan("i", 0), atol=1e-4)
    assert np.allclose(subtracted.scan("i", 1), np.abs(signed.scan("i", 1)), atol=1e-4)


def test_air_around_the_gel_has_rayleigh_noise(make_case):
    air = scan(make_case("gel", size=(48, 48, 96)), "i_00").voxels[:, :, [0, -1]]
    assert air.mean() == pytest.approx(30 * np.sqrt(np.pi / 2), rel=0.05)


def test_the_ventricle_keeps_its_wall_volume_and_has_the_strain_that_it_reports():
    ventricle = Ventricle(CaseSettings.of("ventricle", size=(81, 81, 21)))
    systole = ventricle.snapshot(1.0, View.whole((21, 81, 81)))
    core = ndimage.binary_erosion(systole.wall > 0.99)
    assert np.abs(jacobian_determinant(systole.to_reference)[core] - 1).max() < 0.01

    z, y, x = now = np.indices(core.shape) - np.reshape([10, 40, 40], (3, 1, 1, 1))
    start = now + systole.to_reference
    ring = core & (np.abs(start[0]) < 0.5) & (np.abs(np.hypot(start[1], start[2]) - 28.5) < 0.3)
    assert z[ring].mean() == pytest.approx(-5)
    stretch = np.sqrt(x[ring].var() + y[ring].var()) / 28.5
    assert (stretch**2 - 1) / 2 == pytest.approx(ventricle.facts([1.0])["midwall_circumferential_strain"][0], abs=0.005)


def test_the_heart_has_untagged_blood_a_still_chest_wall_and_contours_around_its_wall(make_case):
    case = make_case("ventricle", noise=0)
    assert scan(case, "ij_00").grid.shape[2] == 1
    cavity, chest = np.s_[0, 54:66, 60:72], np.s_[0, 12:28]
    assert case.scan("ij", 1)[cavity].std() < 0.05 * case.scan("ij", 0)[cavity].std()
    assert not case.motion(1)[chest].any()
    (contours,) = json.loads((case.folder / "truth/contours.json").read_text())
    endo, epi = np.array(contours["endocardium_lps"]), np.array(contours["epicardium_lps"])
    wall = truth(case, "wall_00")
    assert wall.sample((endo + epi) / 2).min() == pytest.approx(1)
    assert wall.sample(np.vstack([0.93 * endo, 1.05 * epi])).max() == 0


def test_a_seed_gives_the_same_files_and_a_case_is_only_replaced_on_request(tmp_path):
    def contents():
        return {file.name: file.read_bytes() for file in tmp_path.glob("tagged/*")}

    command = ["simulate", str(tmp_path), *TINY, "--noise", "0.01"]
    assert main(command) == 0
    first = contents()
    assert main([*command, "--seed", "1"]) == 2
    assert main([*command, "--seed", "1", "--frames", "3", "--overwrite"]) == 0
    assert contents()["i_00.nii"] != first["i_00.nii"]
    (tmp_path / "tagged/notes.txt").write_bytes(b"mine")
    assert main([*command, "--overwrite"]) == 0
    assert contents() == first | {"notes.txt": b"mine"}


def test_a_users_own_scans_are_never_replaced(tmp_path):
    (tmp_path / "tagged").mkdir()
    (tmp_path / "tagged/i_00.nii").write_text("mine")
    assert main(["simulate", str(tmp_path), *TINY, "--overwrite"]) == 2
    assert (tmp_path / "tagged/i_00.nii").read_text() == "mine"


@pytest.mark.parametrize(
    "flags", ["--frames 1", "--noise nan", "--slices 9", "--trim 8", "--rotation-axis 0 0 0", "--body ventricle"]
)
def test_impossible_settings_are_refused_before_anything_is_written(tmp_path, capsys, flags):
    assert main(["simulate", str(tmp_path / "case"), *TINY, *flags.split()]) == 2
    assert "--" in capsys.readouterr().err
    assert not (tmp_path / "case").exists()


@pytest.mark.parametrize("name", ["missing.nii", "blank.nii"])
def test_an_unusable_head_is_named(tmp_path, capsys, name):
    sitk.WriteImage(sitk.Image(8, 8, 8, sitk.sitkUInt8), tmp_path / "blank.nii")
    assert main(["simulate", str(tmp_path / name), str(tmp_path / "case"), *TINY]) == 2
    assert name in capsys.readouterr().err


def test_sample_scans_need_neither_torch_nor_the_solver(tmp_path):
    script = (
        "import sys; from InvTagLogic.evaluation.sample import write_sample_scans;"
        "write_sample_scans(sys.argv[1], 24, 2);"
        "assert not {'torch', 'skimage', 'InvTagLogic.physics'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    assert len(list(tmp_path.glob("tagged/[ijk]_0[01].nii"))) == 6
