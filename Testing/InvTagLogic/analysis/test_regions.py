import csv

import numpy as np
import pytest

from InvTagLogic.analysis import region_curves, write_csv
from InvTagLogic.analysis.labels import Region
from InvTagLogic.cli.main import main
from InvTagLogic.core.geometry import Volume
from InvTagLogic.io.volumes import write_volume
from Testing.InvTagLogic.analysis.closed_forms import (
    CUBE,
    centred_grid,
    everywhere,
    linear,
    result_of,
    turned,
    twist,
)

FINE = centred_grid((50, 50, 50), 1.0, turned(20, 0, 35))
X = FINE.all_positions()
CORE = np.linalg.norm(X, axis=-1) < 10


def read_table(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def row_of(rows, measure, frame=1):
    (row,) = (row for row in rows if row.measure == measure and row.frame == frame)
    return row


def test_a_region_follows_its_tissue():
    def forwards(x):
        return twist(0.02)[0](x) + np.array([0, 7, 0])

    mask = np.linalg.norm(X - [8, 0, 4], axis=-1) < 6
    result = result_of((forwards, lambda x: twist(0.02)[1](x - [0, 7, 0])))
    row = row_of(region_curves(result, [Region("off the axis", Volume(mask, FINE))]), "max_principal")
    shear = 0.02 * np.linalg.norm(X[mask][:, :2], axis=-1)
    truth = (shear**2 + shear * np.sqrt(shear**2 + 4)) / 4
    assert (row.mean, row.p95) == pytest.approx((truth.mean(), np.percentile(truth, 95)), abs=1e-3)
    assert row.volume_ml == pytest.approx(mask.sum() / 1000)


def test_tissue_that_leaves_the_view_is_not_counted():
    result = result_of(linear(np.eye(3), (30, 0, 0)), linear(np.eye(3), (50, 0, 0)), body=everywhere)
    rows = region_curves(result, [Region("core", Volume(CORE, FINE))])
    volumes = [row_of(rows, "displacement", frame).volume_ml for frame in range(3)]
    assert volumes == pytest.approx([4.2, 2.1, 0], abs=0.1)
    assert np.isnan(row_of(rows, "max_principal", 2).mean)


def test_regions_that_share_a_name_stay_apart():
    rows = region_curves(result_of(), [Region("lobe", Volume(CORE, FINE))] * 2)
    assert {row.region for row in rows} == {"lobe", "lobe (2)"}


def test_the_command_writes_a_tidy_table(stretched, tmp_path, capsys):
    labels = (3 * CORE + 7 * (X[..., 0] > 28)).astype(np.uint8)
    write_volume(Volume(labels, FINE), tmp_path / "labels.nii.gz")
    command = ["regions", str(stretched), str(tmp_path / "labels.nii.gz"), "--out", str(tmp_path / "t.csv")]
    assert main(command) == 0
    assert "'label 7' holds no tissue" in capsys.readouterr().err
    table = {(row["region"], row["frame"], row["measure"]): row for row in read_table(tmp_path / "t.csv")}
    assert len(table) == 2 * 3 * 7
    row = table["label 3", "2", "max_principal"]
    assert (float(row["mean"]), row["time_ms"], row["verdict"]) == (pytest.approx(0.22, abs=1e-3), "80", "good")
    assert table["label 7", "2", "max_principal"]["mean"] == ""

    (tmp_path / "t.csv").write_text("my edits")
    assert main(command) == 2
    assert (tmp_path / "t.csv").read_text() == "my edits"
    assert main([*command, "--overwrite"]) == 0


@pytest.mark.parametrize(
    ("volume", "cause"),
    [
        (Volume(CORE * 0.37, FINE), "it is an image"),
        (Volume(np.arange(CORE.size, dtype=np.int32).reshape(CORE.shape), FINE), "it is an image"),
        (Volume(np.zeros(CUBE.shape, np.uint8), CUBE), "no labelled voxel"),
        (Volume(X[..., 0] > 28, FINE), "None of the regions overlaps"),
        (Volume(X, FINE), "several values per voxel"),
    ],
)
def test_unusable_labels_are_refused_by_name(stretched, tmp_path, capsys, volume, cause):
    write_volume(volume, tmp_path / "mine.nrrd")
    assert main(["regions", str(stretched), str(tmp_path / "mine.nrrd"), "--out", str(tmp_path / "t.csv")]) == 2
    message = capsys.readouterr().err
    assert "mine.nrrd" in message and cause in message
    assert not (tmp_path / "t.csv").exists()


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("\t@SUM(A1)", "'@SUM(A1)"),
        ("-x", "'-x"),
        ("a;+1", "a;'+1"),
        ('Hirnstamm, "größer"\n脳', 'Hirnstamm, "größer" 脳'),
    ],
)
def test_names_stay_text_in_a_spreadsheet_and_numbers_stay_numbers(tmp_path, name, cell):
    rows = region_curves(result_of(linear(np.diag([0.8, 1, 1]))), [Region(name, Volume(CORE, FINE))])
    write_csv([row_of(rows, "min_principal")], tmp_path / "t.csv")
    (row,) = read_table(tmp_path / "t.csv")
    assert row["region"] == cell
    assert float(row["mean"]) == pytest.approx(-0.18, abs=1e-4)
