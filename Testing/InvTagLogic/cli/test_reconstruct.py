"""Whole runs of `invtag reconstruct`, on a small piece of a head."""

import errno
import itertools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
import torch

from InvTagLogic import load_result, load_study
from InvTagLogic.cli.main import main
from InvTagLogic.cli.progress_output import ProgressOutput, TimeLeft
from InvTagLogic.core.progress import Progress
from InvTagLogic.io.disk_checkpoints import DiskCheckpoints
from InvTagLogic.io.volumes import read_volume

from ..io.phantom import Stack, write_nifti, write_nrrd
from .runs import QUICK, motion_difference_mm, stages_in

KILLED_AT_A_STAGE = """
import os, signal, sys
from InvTagLogic.cli import main, progress_output
stage, *words = sys.argv[1:]
def die(output, progress):
    if progress.stage.startswith(stage) and (stage != "Writing" or progress.fraction > 0.96):
        os.kill(os.getpid(), signal.SIGKILL)
progress_output.ProgressOutput.__call__ = die
main.main(words)
"""


def command(scans, out, *more):
    return ["reconstruct", str(scans), "--out", str(out), *QUICK, *more]


def signal_at(stage, number, monkeypatch):
    def send(output, progress):
        if progress.stage.startswith(stage):
            signal.raise_signal(number)

    monkeypatch.setattr(ProgressOutput, "__call__", send)


def test_the_folder_is_as_documented_and_tells_nothing_of_this_machine(scans, unbroken):
    info = load_result(unbroken.out).info
    documented = (Path(__file__).parents[3] / "docs/result-format.md").read_text(encoding="utf-8")
    assert [name for name in [*info, *info["series"][0]] if f"`{name}`" not in documented] == []
    assert [series["files"] for series in info["series"]] == [[f"{s}_0{t}.nii" for t in range(3)] for s in "ijk"]
    assert info["settings"]["calibration_side"] == 24
    assert {"strain/max_principal_02.nrrd", "report.html"} <= set(info["contents"])
    assert not (unbroken.out / ".invtag").exists()
    for name in ["result.json", *info["contents"]]:
        assert str(scans.parents[1]).encode() not in (unbroken.out / name).read_bytes()


def test_itk_carries_the_anatomy_to_a_cine_frame(unbroken):
    field = sitk.ReadImage(str(unbroken.out / "motion/to_reference_02.nrrd"), sitk.sitkVectorFloat64)
    anatomy, cine = (sitk.ReadImage(str(unbroken.out / name)) for name in ("anatomy.nrrd", "cine/frame_02.nrrd"))
    moved = sitk.Resample(anatomy, sitk.DisplacementFieldTransform(field))
    before, after = (sitk.GetArrayFromImage(image - cine)[6:-6, 6:-6, 6:-6].std() for image in (anatomy, moved))
    assert after < before / 3


def test_progress_as_json_rises_to_the_end(unbroken):
    steps = [event for event in unbroken.events if event["event"] == "progress"]
    fractions = [step["fraction"] for step in steps]
    assert (fractions[0], fractions[-1]) == (0, 1)
    assert fractions == sorted(fractions)
    assert any(step["seconds_left"] for step in steps)
    assert unbroken.events[-1] == {"event": "done", "out": str(unbroken.out)}


def test_a_finished_frame_is_shown_while_the_run_lasts(scans, unbroken, tmp_path, monkeypatch, capsys):
    result = load_result(unbroken.out)

    def reconstruct(study, progress, **settings):
        progress(Progress("Tracking", 0.5, "cpu", finished_frame=(2, lambda: result.cine[2])))
        (event,) = (e for e in map(json.loads, capsys.readouterr().out.splitlines()) if e["event"] == "frame")
        assert event["frame"] == 2
        np.testing.assert_array_equal(read_volume(event["file"]).voxels, result.cine[2].voxels)
        return result

    monkeypatch.setattr("InvTagLogic.pipeline.reconstruct", reconstruct)
    assert main(command(scans, tmp_path, "--progress", "json")) == 0
    assert not (tmp_path / ".invtag").exists()


def test_an_existing_result_is_refused_and_left_alone(scans, unbroken, capsys):
    before = (unbroken.out / "result.json").stat().st_mtime_ns
    assert main(command(scans, unbroken.out, "--progress", "json")) == 2
    event = json.loads(capsys.readouterr().out)
    assert event["event"] == "error"
    assert "--overwrite" in event["message"]
    assert (unbroken.out / "result.json").stat().st_mtime_ns == before


def test_a_run_stopped_in_every_way_ends_as_an_unbroken_one(scans, unbroken, tmp_path, monkeypatch, capsys):
    out, saved = tmp_path / "out", {}
    words = command(scans, out)

    def assert_nothing_was_lost():
        with pytest.raises(ValueError, match="unfinished"):
            load_result(out)
        stages = {file: file.stat().st_mtime_ns for file in stages_in(out)}
        assert stages.items() > saved.items()
        saved.update(stages)

    def killed_at(stage):
        environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        run = subprocess.run([sys.executable, "-c", KILLED_AT_A_STAGE, stage, *words], env=environment)
        assert run.returncode == -signal.SIGKILL
        assert_nothing_was_lost()

    def fails_with(cause):
        assert main(words) == 1
        assert re.search(f"{cause}.* The same command resumes", capsys.readouterr().err)
        monkeypatch.undo()
        assert_nothing_was_lost()

    def save_until_full(store, stage, arrays, save=DiskCheckpoints.save):
        if len(stages_in(out)) > len(saved):
            raise OSError(errno.ENOSPC, "No space left on device")
        save(store, stage, arrays)

    signal_at("Tracking frame 1", signal.SIGTERM, monkeypatch)
    fails_with("Stopped")
    killed_at("Tracking frame 2")
    monkeypatch.setattr(DiskCheckpoints, "save", save_until_full)
    fails_with("disk is full")
    killed_at("Writing")

    other = shutil.copytree(out, tmp_path / "other")
    for change in (["--seed", "1"], ["--set", "refit_rounds=2"], ["--uncertainty"]):
        signal_at("Finding", signal.SIGTERM, monkeypatch)
        assert main(command(scans, other, *change)) == 1
        assert "Starting afresh" in capsys.readouterr().err
    monkeypatch.undo()

    monkeypatch.setattr("InvTagLogic.cli.progress_output.TimeLeft", lambda: TimeLeft(itertools.count().__next__))
    assert main([*words, "--progress", "json"]) == 0
    events, notes = capsys.readouterr()
    assert "Resuming" in notes
    restored = [event for event in map(json.loads, events.splitlines()) if "frame" in event.get("stage", "")]
    assert {event["seconds_left"] for event in restored} == {None}
    resumed, whole = load_result(out).info, load_result(unbroken.out).info
    assert resumed | {"seconds": 0} == whole | {"seconds": 0}
    for name in (name for name in whole["contents"] if name.endswith(".nrrd")):
        assert (out / name).read_bytes() == (unbroken.out / name).read_bytes(), name


def test_the_same_scan_saved_another_way_gives_the_same_result(scans, tmp_path):
    folder, out = tmp_path / "Zoë 1", tmp_path / "résultat"
    forms = [((2, 0, 1), [0]), ((0, 1, 2), [1, 2]), ((1, 0, 2), [])]
    for n, (series, (order, flipped)) in enumerate(zip(load_study(scans).series, forms, strict=True)):
        stack = Stack(series.grid.shape, series.grid.affine).reoriented(order, flipped)
        cine = np.flip(np.stack(series.frames, -1), flipped).transpose(*order, 3)
        if n == 0:
            times = {"axis 3 index values": "10 35 60", "units": ["", "", "", "ms"]}
            write_nrrd(folder / "i.seq.nrrd", np.rint(cine * 20000).astype(np.int16), stack, **times)
        else:
            write_nifti(folder / f"{series.name}.NII.GZ", cine * 1e-3**n, stack, sform=0)
    # The quick settings leave the blur undetermined, and then rounding decides it.
    whole_block = "--set", "calibration_side=52", "--set", "calibration_steps=6"
    assert main(command(folder, out, *whole_block)) == main(command(scans, tmp_path / "plain", *whole_block)) == 0
    ours, theirs = load_result(out), load_result(tmp_path / "plain")
    assert motion_difference_mm(out, tmp_path / "plain") < 0.02
    anatomy = ours.anatomy.sample(theirs.anatomy.grid.all_positions()) / 20000
    assert (anatomy - theirs.anatomy.voxels).std() < 0.05 * theirs.anatomy.voxels.std()
    for one, other, (order, _) in zip(ours.info["series"], theirs.info["series"], forms, strict=True):
        np.testing.assert_allclose(one["psf_sigma_mm"], np.take(other["psf_sigma_mm"], order), atol=0.1)
    assert ours.info["frame_times_ms"] == [10, 35, 60]


def test_isolated_nans_do_not_spread(scans, unbroken, tmp_path):
    for n, series in enumerate(load_study(scans).series):
        cine = np.stack(series.frames, -1)
        cine[18 + n, 20, 19] = np.nan
        write_nifti(tmp_path / f"{series.name}.nii", cine, Stack(series.grid.shape, series.grid.affine))
    assert main(command(tmp_path, tmp_path / "out")) == 0
    result = load_result(tmp_path / "out")
    assert all(np.isfinite(volume.voxels).all() for volume in (*result.cine, *result.from_reference))
    assert motion_difference_mm(tmp_path / "out", unbroken.out) < 0.3
    assert sum("NaN" in warning for warning in result.info["warnings"]) == 3


def test_a_series_with_no_tags_is_refused_before_any_stage(scans, tmp_path, capsys):
    folder = shutil.copytree(scans, tmp_path / "scans")
    plain = read_volume(scans.parent / "truth/cine_00.nrrd")
    for t in range(3):
        noise = np.random.default_rng(t).normal(0, 0.01, plain.grid.shape)
        write_nifti(folder / f"j_0{t}.nii", plain.voxels + noise, Stack(plain.grid.shape, plain.grid.affine))
    assert main(command(folder, tmp_path / "out")) == 2
    assert re.search(r"j_00\.nii.* no tags", capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


class RunsCode:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return Path.touch, (self.marker,)


@pytest.mark.parametrize("name", ["prior.pt", "prior.safetensors", "MedForj-weights-flow_ema.pt"])
def test_a_prior_is_never_loaded_as_code(name, scans, tmp_path, capsys):
    torch.save({"model": RunsCode(tmp_path / "ran")}, tmp_path / name)
    assert main(command(scans, tmp_path / "out", "--prior", str(tmp_path / name))) == 2
    assert name in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--set", "colour=red"], "no setting 'colour'"),
        (["--set", "refit_rounds=many"], "cannot be 'many'"),
        (["--device", "tpu"], "no device 'tpu'"),
        (["--prior", "absent.safetensors"], "absent.safetensors"),
    ],
)
def test_a_wrong_setting_is_refused(options, cause, scans, tmp_path, capsys):
    assert main(command(scans, tmp_path / "out", *options)) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
