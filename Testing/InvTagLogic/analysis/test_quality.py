"""Each check on made-up figures. test_faults.py runs them behind the solver."""

from dataclasses import replace

import numpy as np
import pytest

from InvTagLogic.analysis.verdicts import verdicts_sentence
from InvTagLogic.cli.main import main
from InvTagLogic.core.geometry import Volume
from InvTagLogic.core.study import Study
from InvTagLogic.io.volumes import write_volume
from Testing.InvTagLogic.analysis.closed_forms import (
    CUBE,
    SLICE,
    annotated,
    everywhere,
    linear,
    misfit_of,
    result_of,
    study_of,
)


def moving(*shifts_mm, **options):
    return result_of(*(linear(np.eye(3), (shift_mm, 0, 0)) for shift_mm in shifts_mm), **options)


def checks(result, misfit=None, study=None):
    return verdicts_sentence(annotated(result, misfit, study).info)


def with_residual(misfit, share_of_signal):
    residual = np.hypot(misfit.noise, share_of_signal * misfit.signal.voxels)
    return replace(misfit, residual=Volume(residual, misfit.signal.grid))


def test_motion_that_goes_and_comes_back_is_good():
    result = moving(2, 4, 3, 1)
    assert checks(result) == "Checks: frames 0 to 4 good."
    assert result.info["warnings"] == []
    assert result.info["quality"]["frames"][2]["series"][0]["residual_to_noise"] == 1


def test_a_swap_shows_in_the_motion_even_if_the_tags_hardly_fade():
    assert checks(moving(1, 3, 2, 4)) == "Checks: frames 0, 1 and 4 good; frames 2 and 3 doubtful (out of order)."


def test_a_swap_of_the_last_frames_of_one_series_shows_in_its_fading():
    result = moving(0, 0)
    for fading, contrast in zip(result.info["series"][1]["fading"], (1, 0.25, 0.29), strict=True):
        fading["contrast"] = contrast
    assert checks(result) == "Checks: frame 0 good; frames 1 and 2 bad (out of order)."
    assert "series j grow stronger" in result.info["warnings"][0]


def test_tags_that_are_lost_in_the_noise_count_as_faded():
    result = moving(1)
    misfit = misfit_of(result)
    misfit[1][2] = replace(misfit[1][2], tag_signal=Volume(np.full(CUBE.shape, 0.001), CUBE))
    assert checks(result, misfit) == "Checks: frame 0 good; frame 1 bad (tags faded)."


def test_a_series_that_disagrees_is_named_as_the_one_cause():
    result = moving(1)
    misfit = [[i, with_residual(j, 0.3), k] for i, j, k in misfit_of(result)]
    assert checks(result, misfit) == "Checks: frames 0 and 1 bad (series disagree)."
    (warning,) = result.info["warnings"]
    assert "30% of the signal of series j" in warning


@pytest.mark.parametrize(
    ("missed_mm", "expected"),
    [(4.5, "frames 0 and 1 good; frames 2 and 3 doubtful (tracking slipped)"), (0, "frames 0 to 3 good")],
)
def test_a_slip_needs_tags_off_their_lines_and_casts_doubt_on_later_frames(missed_mm, expected):
    result, part = moving(1, 2, 3), CUBE.all_positions()[..., 1] > 12
    misfit, study = misfit_of(result), study_of(result)
    misfit[2][0] = with_residual(misfit[2][0], 0.3 * part)
    study.series[0].frames[2][part] = study_of(moving(2 + missed_mm)).series[0].frames[1][part]
    assert checks(result, misfit, study) == f"Checks: {expected}."


def test_a_rough_anatomy_under_faint_tags_is_no_slip():
    result = moving(1)
    misfit = misfit_of(result)
    faint = Volume(0.08 * result.cine[1].voxels, CUBE)
    misfit[1][0] = replace(with_residual(misfit[1][0], 0.07), tag_signal=faint)
    assert checks(result, misfit) == "Checks: frames 0 and 1 good."


def test_folds_are_found_and_leave_the_strain_finite():
    def back(x):
        return x + 4 * np.sin(x[..., :1] / 2.5) * [1, 0, 0]

    result = result_of((lambda x: x, back))
    assert checks(result) == "Checks: frame 0 good; frame 1 bad (folds)."
    assert np.isfinite(result.extras["strain/max_principal_01.nrrd"]().voxels).all()


@pytest.mark.parametrize(("tracked_mm", "verdict"), [(5, "good"), (0.5, "bad (tracking slipped)")])
def test_a_slice_is_judged_by_its_tags_and_not_by_the_blood_in_it(tracked_mm, verdict):
    blood = np.linalg.norm(SLICE.all_positions(), axis=-1) < 25
    speckle = np.random.default_rng(0).normal(0.9, 0.05, SLICE.shape)
    scans = study_of(moving(5, grid=SLICE, body=everywhere)).series
    study = Study(tuple(replace(s, frames=[s.frames[0], np.where(blood, speckle, s.frames[1])]) for s in scans))
    result = moving(tracked_mm, grid=SLICE, body=everywhere)
    misfit = misfit_of(result)
    misfit[1] = [with_residual(one, 0.6 * blood) for one in misfit[1]]
    assert checks(result, misfit, study).endswith(f"1 {verdict}.")


def test_a_slice_that_fits_nowhere_is_flagged():
    result = moving(1, grid=SLICE)
    first, second = misfit_of(result)
    assert checks(result, [first, [with_residual(one, 0.25) for one in second]]).endswith("1 doubtful (poor fit).")


def test_tables_and_the_terminal_repeat_a_doubt(tmp_path, capsys):
    result = moving(1)
    result.info["series"][0]["at_bounds"] = ["tag spacing"]
    annotated(result).save(tmp_path / "out")
    write_volume(Volume(result.anatomy.voxels > 0, CUBE), tmp_path / "all.nrrd")
    assert main(["regions", str(tmp_path / "out"), str(tmp_path / "all.nrrd"), "--out", str(tmp_path / "t.csv")]) == 0
    assert "frames 0 and 1 doubtful (estimate at its bound)" in capsys.readouterr().err
    assert (tmp_path / "t.csv").read_text("utf-8-sig").splitlines()[1].endswith(",doubtful")
