import json

import numpy as np
import pytest

from InvTagLogic import load_result
from InvTagLogic.analysis import carry_file
from InvTagLogic.analysis.carry import carry_labels
from InvTagLogic.cli.main import main
from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Volume
from InvTagLogic.io.volumes import read_volume, write_volume
from Testing.InvTagLogic.analysis.closed_forms import CUBE, centred_grid, linear, result_of, turned


def centre_mm(volume, value):
    return volume.grid.all_positions()[volume.voxels == value].mean(0)


def test_a_label_map_keeps_its_grid_values_and_format(stretched, tmp_path):
    grid = centred_grid((60, 64, 56), 1.0)
    labels = 300 * (np.linalg.norm(grid.all_positions() - [10, 3, 0], axis=-1) < 5)
    write_volume(Volume(labels.astype(np.int16), grid), tmp_path / "lesion.nii.gz")
    assert main(["carry", str(stretched), str(tmp_path / "lesion.nii.gz"), "--out", str(tmp_path / "out")]) == 0
    first, last = (read_volume(tmp_path / f"out/lesion_{frame:02}.nii.gz") for frame in (0, 2))
    assert np.array_equal(first.voxels, labels)
    assert last.grid.matches(grid) and last.voxels.dtype == np.int16
    assert centre_mm(last, 300) == pytest.approx([16, 3, 0], abs=0.2)


def test_labels_move_out_of_the_box_that_they_were_cropped_to():
    box = Volume(np.ones((8, 8, 8), np.uint8), centred_grid((8, 8, 8), 1.0, turned(10, 20, 30)))
    moved = carry_labels(result_of(linear(np.eye(3), (-9, 7, 0))), box)[1]
    assert moved.voxels.sum() == 512
    assert centre_mm(moved, 1) == pytest.approx([-9, 7, 0], abs=0.8)


def test_labels_of_another_subject_are_refused():
    far = centred_grid((4, 4, 4), 1.0)
    far.affine[:3, 3] += 200
    with pytest.raises(InputError, match="outside this result"):
        carry_labels(result_of(), Volume(np.ones(far.shape, np.uint8), far))


@pytest.mark.parametrize(("system", "expected"), [("LPS", [16, 5, 2]), ("RAS", [8, 5, 2])])
def test_markups_stay_in_their_coordinate_system(stretched, markups, tmp_path, system, expected):
    files = carry_file(load_result(stretched), markups("p", [(10, 5, 2)], coordinateSystem=system), tmp_path / "out")
    (point,) = json.loads(files[2].read_text())["markups"][0]["controlPoints"]
    assert point == {"label": "P0", "position": pytest.approx(expected, abs=1e-3)}


@pytest.mark.parametrize(
    ("points", "fields", "cause"),
    [
        ([(0, 0, 0), (0, 99, 0)], {}, "'P1' lies outside"),
        ([], {}, "no placed points"),
        ([(0, 0, np.nan)], {}, "not a number"),
        ([(0, 0)], {}, "not a markups file"),
        ([(0, 0, 0)], {"type": "ROI"}, "box or a plane"),
    ],
)
def test_unusable_markups_are_refused_by_name(stretched, markups, tmp_path, points, fields, cause):
    with pytest.raises(InputError, match=rf"mine\.mrk\.json.*{cause}"):
        carry_file(load_result(stretched), markups("mine", points, **fields), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_one_file_in_the_way_stops_all_writing(stretched, tmp_path):
    write_volume(Volume(np.ones(CUBE.shape, np.uint8), CUBE), tmp_path / "all.nrrd")
    (tmp_path / "all_02.nrrd").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        carry_file(load_result(stretched), tmp_path / "all.nrrd", tmp_path)
    assert [file.read_text() for file in tmp_path.glob("all_*")] == ["mine"]
