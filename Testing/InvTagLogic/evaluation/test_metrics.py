import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from InvTagLogic.cli.main import main
from InvTagLogic.core.geometry import Volume
from InvTagLogic.evaluation.metrics import evaluate
from InvTagLogic.io.volumes import read_volume, write_volume


def write_result(case, out, cine=lambda voxels: voxels, motion=lambda vectors, positions: vectors):
    """The truth with known errors, written in LPS by the product's own writer."""
    for frame in range(case.frames):
        image, field = (read_volume(case.folder / f"truth/{name}_{frame:02}.nrrd") for name in ("cine", "motion"))
        write_volume(Volume(cine(image.voxels).astype(np.float32), image.grid), out / f"cine/frame_{frame:02}.nrrd")
        vectors = motion(field.voxels, field.grid.all_positions()).astype(np.float32)
        write_volume(Volume(vectors, field.grid), out / f"motion/to_reference_{frame:02}.nrrd")
    return out


@pytest.fixture(autouse=True)
def perfect_images_divide_by_zero():
    with np.errstate(divide="ignore"):
        yield


def test_known_errors_give_their_figures(make_case, tmp_path, capsys):
    case, rng = make_case(blob=(0, 0, 0, 5)), np.random.default_rng(0)
    out = write_result(
        case,
        tmp_path / "result",
        cine=lambda voxels: 700 * (voxels + rng.normal(0, 0.01, voxels.shape)),
        motion=lambda vectors, _: vectors + np.array([0.3, 0, 0.4]),
    )
    assert main(["evaluate", str(case.folder), str(out)]) == 0
    scores = json.loads(capsys.readouterr().out)
    assert scores["psnr_first"] == pytest.approx(40, abs=0.1)
    assert scores["blob_contrast_ratio"] == pytest.approx(1, abs=0.02)
    assert [scores[name] for name in ("epe", "epe95", "epe_worst_frame")] == pytest.approx([0.5] * 3)
    assert scores["strain_error"] == scores["folded_percent"] == 0


@pytest.mark.parametrize(("scale", "name", "value"), [(0.8, "strain_error", 0.28125), (-1, "folded_percent", 100)])
def test_a_stretch_has_its_strain_and_a_mirror_is_folded(make_case, tmp_path, scale, name, value):
    case = make_case(motion=0)
    out = write_result(case, tmp_path / "result", motion=lambda _, positions: positions * [scale - 1, 0, 0])
    assert evaluate(case.folder, out)[name] == pytest.approx(value, abs=1e-4)


def test_a_slice_is_scored_within_its_own_plane(make_case, tmp_path):
    case = make_case(slices=1, oblique=30)
    error = case.axes @ [0.3, 0.4, 5.0]
    out = write_result(case, tmp_path / "result", motion=lambda vectors, _: vectors + error)
    assert evaluate(case.folder, out)["epe"] == pytest.approx(0.5, abs=1e-4)


def test_each_frame_of_the_gel_has_its_rotation_error(make_case, tmp_path):
    case = make_case("gel", frames=3, rotation=30)
    back = Rotation.from_euler("z", -14, degrees=True).as_matrix()
    out = write_result(case, tmp_path / "result", motion=lambda _, positions: positions @ back.T - positions)
    assert evaluate(case.folder, out)["rotation_errors_deg"] == pytest.approx([1, 16], abs=0.01)


def test_only_the_wall_of_a_heart_is_scored(make_case, tmp_path):
    case = make_case("ventricle")
    out = write_result(case, tmp_path / "result", motion=lambda vectors, at: vectors + 9 * (at[..., :1] < -40))
    scores = evaluate(case.folder, out)
    assert scores["epe"] == 0
    assert scores["circumferential_strain"] == pytest.approx(case.facts["midwall_circumferential_strain"][1], abs=0.02)
    assert scores["radial_strain"] == pytest.approx(case.facts["midwall_radial_strain"][1], abs=0.05)


def test_blur_and_spacing_are_matched_to_series_by_file_name(make_case, tmp_path):
    case = make_case()
    out = write_result(case, tmp_path / "result")
    sigmas = {"k": [3, 1, 0.4], "i": [0.4, 1, 3], "j": [1, 0.55, 3]}
    tags = [{"spacing_mm": 1.002 * case.facts["tag_spacing_mm"]}]
    series = [{"files": [f"{name}_00.nii"], "psf_sigma_mm": sigma, "tags": tags} for name, sigma in sigmas.items()]
    (out / "result.json").write_text(json.dumps({"status": "complete", "series": series}))
    scores = evaluate(case.folder, out)
    assert (scores["psf_error_mm"], scores["tag_spacing_error_percent"]) == pytest.approx((0.15, 0.2))


def test_folders_that_do_not_belong_together_are_refused(make_case, tmp_path, capsys):
    case = make_case()
    out = write_result(case, tmp_path / "result")
    longer = write_result(make_case(frames=3), tmp_path / "longer")
    unfinished = write_result(case, tmp_path / "unfinished")
    (unfinished / "result.json").write_text('{"status": "unfinished"}')
    for folders, cause in [
        ((out, case.folder), "parameters.json"),
        ((case.folder, case.folder), "neither"),
        ((make_case(frames=3).folder, out), "frame_02"),
        ((case.folder, longer), "more frames"),
        ((case.folder, unfinished), "is unfinished"),
    ]:
        assert main(["evaluate", *map(str, folders)]) == 2
        assert cause in capsys.readouterr().err
