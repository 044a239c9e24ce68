"""Whole reconstructions of small simulated cases, against their truth."""

import json

import numpy as np
import pytest
import torch

from InvTagLogic import load_result, load_study, reconstruct
from InvTagLogic.core.errors import InputError
from InvTagLogic.evaluation.metrics import evaluate
from InvTagLogic.evaluation.simulator.case import simulate_case
from InvTagLogic.evaluation.simulator.settings import CaseSettings
from InvTagLogic.io.volumes import read_volume

HEAD = {"size": (48, 52, 48), "frames": 3, "motion": 2.0, "noise": 0.01, "seed": 1}
QUICK = {"calibration_side": 34}
PAPER = {"pad": False, "loops": 2, "ddim_steps": 12, "adam_steps": 40, "generations": 6, "population": 12}


def solved(case, out, *args, **settings):
    result = reconstruct(load_study(case / "tagged"), *args, **{"device": "cpu"} | settings)
    result.save(out)
    return load_result(out), evaluate(case, out)


def simulated(folder, body="head", **changes):
    simulate_case(folder / "case", CaseSettings.of(body, **changes))
    return folder / "case"


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("head"), **HEAD)


@pytest.fixture(scope="module")
def standard(head):
    return solved(head, head.parent / "standard", uncertainty=True)


def test_anatomy_motion_blur_and_tags_are_recovered(head, standard):
    (result, scores), truth = standard, json.loads((head / "truth/parameters.json").read_text())
    assert scores["psnr_first"] > 28 and scores["epe"] < 0.08 and scores["folded_percent"] == 0
    assert result.info["warnings"] == [] and result.info["through_plane_measured"]
    for series, sigmas in zip(result.info["series"], truth["psf_sigma_mm_xyz"].values(), strict=True):
        assert series["psf_sigma_mm"] == pytest.approx(sigmas, abs=0.2)
        assert series["tags"][0]["spacing_mm"] == pytest.approx(truth["tag_spacing_mm"], rel=2e-3)
        assert series["fading"][-1]["contrast"] == pytest.approx(0.25, abs=0.02)


def test_the_two_motion_fields_undo_each_other(standard):
    result = standard[0]
    points = result.anatomy.grid.centre_mm + np.random.default_rng(0).uniform(-15, 15, (200, 3))
    moved = result.track(points)[-1]
    assert np.abs(moved + result.to_reference[-1].sample(moved) - points).max() < 0.05


def test_the_stated_uncertainty_is_of_the_size_of_the_error(head, standard):
    result, truth = standard[0], read_volume(head / "truth/cine_00.nrrd").voxels
    error, stated = np.abs(result.anatomy.voxels - truth), result.extras["uncertainty/anatomy.nrrd"]().voxels
    assert 0.85 < (error < 2 * stated).mean() < 0.998
    motion = read_volume(head / "truth/motion_02.nrrd")
    points = motion.grid.all_positions()[6:-6:2, 6:-6:2, 6:-6:2]
    error = np.linalg.norm(result.to_reference[2].sample(points) - motion.sample(points), axis=-1)
    stated = result.extras["uncertainty/motion_02.nrrd"]().sample(points)
    assert 0.4 < np.sqrt(np.mean((error / stated) ** 2)) < 1.6


def test_a_standard_run_starts_from_a_preview(head, tmp_path):
    _, first = solved(head, tmp_path / "preview", "preview")
    result, second = solved(head, tmp_path / "standard", start=tmp_path / "preview", overrides=QUICK)
    assert second["epe"] < min(0.1, first["epe"]) and first["epe"] < 0.35
    assert second["psnr_first"] > first["psnr_first"] + 1 and result.info["settings"]["warm_start"]


def test_the_paper_preset_tracks_and_records_its_settings(head, tmp_path):
    result, scores = solved(head, tmp_path / "out", "paper", overrides=PAPER)
    assert scores["epe"] < 0.5 * scores["true_motion_mean"]
    assert PAPER.items() <= result.info["settings"].items()
    assert len({tuple(sorted(series["psf_sigma_mm"])) for series in result.info["series"]}) == 1


def test_misaligned_thick_stacks_in_other_planes(tmp_path):
    changes = {"size": (72, 72, 72), "scanner": True, "shift": 3.0, "rotation": 12.0, "layout": "cyclic", "motion": 1.0}
    result, scores = solved(simulated(tmp_path, **HEAD | changes), tmp_path / "out", overrides=QUICK)
    assert scores["epe"] < 0.2 and scores["psnr_first"] > 24
    assert np.linalg.norm(np.array(result.info["series"][1]["alignment_lps"])[:3, 3]) == pytest.approx(3, abs=0.4)
    assert {series["magnitude"] for series in result.info["series"]} == {"after_blur"}


def test_a_heart_in_one_slice(tmp_path):
    result, scores = solved(simulated(tmp_path, "ventricle", seed=2), tmp_path / "out")
    assert scores["epe"] < 0.45 and scores["true_motion_mean"] > 4
    assert scores["circumferential_strain"] == pytest.approx(scores["true_circumferential_strain"], abs=0.015)
    assert result.anatomy.grid.shape[2] == 1 and not result.info["through_plane_measured"]
    assert np.abs(result.to_reference[-1].voxels[..., 2]).max() < 1e-3
    assert any("through-plane motion was not measured" in warning for warning in result.info["warnings"])


@pytest.mark.parametrize(
    ("body", "changes", "most_mm"), [("ventricle", {"seed": 4, "tag_flip": 120.0}, 0.47), ("apex", {"seed": 1}, 0.5)]
)
def test_a_deep_grid_and_a_twisting_apex_are_followed(tmp_path, body, changes, most_mm):
    _, scores = solved(simulated(tmp_path, body, **changes), tmp_path / "out")
    assert scores["epe"] < most_mm and scores["folded_percent"] == 0


def test_a_stack_of_a_head_in_two_series_of_lines(tmp_path):
    _, scores = solved(simulated(tmp_path, **HEAD | {"size": (80, 80, 32), "slices": 3}), tmp_path / "out")
    assert scores["epe"] < 0.3 and scores["psnr_first"] > 20 and scores["psnr_last"] > 28


def test_a_lone_series_of_lines_is_refused(head):
    with pytest.raises(InputError, match=r"run one way only.*i_00"):
        reconstruct(load_study(*sorted(head.glob("tagged/i_*"))), device="cpu")


@pytest.mark.parametrize(("name", "value"), [("rounds", 3), ("refit_rounds", "2.5"), ("rho", "nan"), ("pad", "2")])
def test_a_bad_setting_is_refused(head, name, value):
    with pytest.raises(InputError, match=name):
        reconstruct(load_study(head / "tagged"), overrides={name: value})


@pytest.mark.skipif(not (torch.cuda.is_available() or torch.backends.mps.is_available()), reason="there is no GPU")
def test_a_gpu_scores_as_the_cpu_does(head, standard, tmp_path):
    result, scores = solved(head, tmp_path / "out", device="auto")
    assert result.info["device"] != "cpu"
    assert scores["psnr_first"] == pytest.approx(standard[1]["psnr_first"], abs=0.3)
    assert scores["epe"] == pytest.approx(standard[1]["epe"], abs=0.02)
