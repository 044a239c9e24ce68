import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from InvTagLogic.cli import demo
from InvTagLogic.cli.main import main


@pytest.mark.usefixtures("quick_standard")
def test_the_demo_reconstructs_prints_its_scores_and_draws_its_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(demo, "DEMO_CASE", replace(demo.DEMO_CASE, size=(48, 52, 48), frames=3, motion=2))
    assert main(["demo", "--out", str(tmp_path)]) == 0
    scores = {label: float(value) for label, value in re.findall(r"^(.+?)  +([\d.]+)", capsys.readouterr().out, re.M)}
    assert scores["PSNR, last frame"] > 24
    assert scores["Motion error, mean"] < 0.25 * scores["True motion, mean"]
    assert np.array(Image.open(tmp_path / "demo.png").convert("L")).mean() > 50

    assert main(["demo", "--out", str(tmp_path)]) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_the_demo_leaves_a_folder_of_other_files_alone(tmp_path):
    (tmp_path / "demo.png").write_text("mine")
    assert main(["demo", "--out", str(tmp_path), "--overwrite"]) == 2
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_the_heart_demo_goes_from_scans_to_true_numbers(tmp_path, monkeypatch, capsys):
    small = replace(demo.HEART_CASE, planes=("sa_base", "sa_apex"), frames=10, view_mm=110.0, untagged=False)
    monkeypatch.setattr(demo, "HEART_CASE", small)
    assert main(["demo", "--heart", "--out", str(tmp_path)]) == 0
    printed = re.findall(r"^(\w+) \(.+\) +(\S+) +(\S+)$", capsys.readouterr().out, re.M)
    errors = {name: abs(float(found) - float(true)) for name, found, true in printed}
    assert max(errors["GCS"], errors["Twist"]) < 1.5
    assert 'id="gcs"' in (tmp_path / "result/report.html").read_text()
    assert Image.open(tmp_path / "heart.gif").n_frames == 10
