"""The command's light side: help, inspect, options and the time left."""

import json
import subprocess
import sys

import numpy as np
import pytest

from InvTagLogic.cli.main import main
from InvTagLogic.cli.progress_output import TimeLeft

from ..io.dicom_writer import TIMES_MS, write_classic, write_exam
from ..io.phantom import STACK, write_frames


def test_help_and_inspect_do_not_import_torch(tmp_path):
    write_frames(tmp_path)
    script = """
import contextlib, sys
from InvTagLogic.cli.main import main
for words in [["--help"], ["reconstruct", "--help"], ["batch", "--help"], ["inspect", sys.argv[1]]]:
    with contextlib.suppress(SystemExit):
        main(words)
sys.exit("torch" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert "3 series of 3 frames" in run.stdout


def test_inspect_shows_what_was_found_and_what_was_not_used(tmp_path, capsys):
    write_exam(tmp_path)
    write_classic(tmp_path / "anatomy", 4, times_ms=[0], SeriesDescription="T1")
    (tmp_path / "notes.txt").write_text("fasting")
    assert main(["inspect", str(tmp_path)]) == 0
    text = capsys.readouterr().out
    for words in ("from 12 to 105 ms", "14 x 12 x 9 voxels of 2 x 2.5 x 4 mm, oblique axial", "T1", "notes.txt", "GB"):
        assert words in text
    assert main(["inspect", "--series", f"{tmp_path}@10", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    (series,) = facts["series"]
    assert (facts["frames"], facts["frame_times_ms"], len(series["files"])) == (3, list(TIMES_MS), 27)
    np.testing.assert_allclose(np.transpose(series["axes_lps"]) * series["spacing_mm"], STACK.affine[:3, :3], atol=1e-3)
    assert min(facts["estimate"]["seconds"], facts["estimate"]["memory_gb"]) > 0


@pytest.mark.parametrize(
    "option",
    [["--seed", "-1"], ["--tag-spacing", "nan"], ["--tag-spacing", "7,5"], ["--set", "rho"], ["--preset", "x"]],
)
def test_a_malformed_option_is_named(option, tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["reconstruct", str(tmp_path), "--out", str(tmp_path / "out"), *option])
    assert stop.value.code == 2
    assert f"argument {option[0]}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("seconds", "fractions", "left"),
    [([0, 1], [0, 0.01], None), ([0, 10, 20], [0, 0.1, 0.2], 80), ([0, 0.01, 10.01], [0, 0.5, 0.6], 40)],
    ids=["too early to tell", "steady", "resumed half way"],
)
def test_the_time_left_follows_the_pace(seconds, fractions, left):
    estimator = TimeLeft(iter(seconds).__next__)
    assert [estimator.update(fraction) for fraction in fractions][-1] == (left and pytest.approx(left, rel=0.01))


def test_stages_that_are_slow_to_restore_do_not_count_as_pace():
    estimator = TimeLeft(iter([0, 5, 105]).__next__)
    assert estimator.update(0) is None
    assert estimator.update(0.5, restored=True) is None
    assert estimator.update(0.6) == pytest.approx(400)
