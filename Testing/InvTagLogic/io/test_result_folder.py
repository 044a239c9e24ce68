"""The result folder: its format, and that nothing in it is ever lost or half written."""

import errno
import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nrrd
import numpy as np
import pytest

from InvTagLogic import load_result
from InvTagLogic.core.errors import InputError
from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.io.output_folder import claim_folder
from InvTagLogic.io.savable_result import SavableResult

from .phantom import CENTRE_MM, STACK

GRID = Grid(STACK.shape, STACK.affine)


def growing(frames=2, series=0, **extras):
    """A body that grows by a tenth in each frame."""
    offset = GRID.all_positions() - CENTRE_MM
    cine = [Volume(STACK.frame(series, t), GRID) for t in range(frames)]
    return SavableResult(
        cine[0],
        cine,
        [Volume(offset * (1 / (1 + t / 10) - 1), GRID) for t in range(frames)],
        [Volume(offset * t / 10, GRID) for t in range(frames)],
        {"series": series, "warnings": []},
        {f"{name}.html": lambda text=text: text for name, text in extras.items()},
    )


def contents(folder):
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_a_saved_result_tracks_points_as_the_motion_says(tmp_path):
    growing(3, report="Zoë").save(tmp_path)
    result = load_result(tmp_path)
    offsets = np.array([[1.0, 2, -3], [-4, 0, 2]])
    expected = [CENTRE_MM + offsets * (1 + t / 10) for t in range(3)]
    np.testing.assert_allclose(result.track(CENTRE_MM + offsets), expected, atol=1e-3)
    np.testing.assert_allclose(result.cine[2].voxels, STACK.frame(0, 2), atol=0.05)
    assert result.extras["report.html"]() == "Zoë"
    assert sorted(contents(tmp_path)) == sorted([*result.info["contents"], "result.json"])


def test_displacements_are_float32_vectors_in_lps(tmp_path):
    growing().save(tmp_path)
    vectors, header = nrrd.read(str(tmp_path / "motion/from_reference_01.nrrd"))
    assert (header["intent_code"], header["space"], header["kinds"][0]) == ("1006", "left-posterior-superior", "vector")
    assert vectors.dtype == np.float32
    np.testing.assert_allclose(vectors[:, 0, 0, 0], (header["space origin"] - CENTRE_MM) / 10, atol=1e-3)


def test_result_json_is_strict_and_holds_no_absolute_path(tmp_path):
    result = growing()
    result.info |= {"sigma": np.array([1, np.nan], np.float32), "prior": tmp_path / "mine.safetensors"}
    result.save(tmp_path / "out")
    info = json.loads((tmp_path / "out/result.json").read_text(), parse_constant=pytest.fail)
    assert (info["format"], info["status"], info["frames"]) == (1, "complete", 2)
    assert (info["sigma"], info["prior"]) == ([1, None], "mine.safetensors")


def test_a_result_is_not_replaced_unless_asked(tmp_path):
    growing().save(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        growing(series=1).save(tmp_path)
    assert contents(tmp_path) == before


def test_overwriting_deletes_only_what_was_written_here(tmp_path):
    growing(3, old="stale").save(tmp_path)
    theirs = {"notes.txt": b"mine", "cine/frame_07.nrrd": b"mine too"}
    for name, content in theirs.items():
        (tmp_path / name).write_bytes(content)
    growing(2, series=1).save(tmp_path, overwrite=True)
    growing(2, series=1).save(tmp_path.with_name("fresh"))
    assert contents(tmp_path) == contents(tmp_path.with_name("fresh")) | theirs


@pytest.mark.parametrize("name", ["anatomy.nrrd", "result.json", "cine", "motion/to_reference_01.nrrd"])
def test_a_file_of_the_users_is_never_replaced(name, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(b"{}")
    with pytest.raises(InputError, match="InvTag did not write it"):
        growing().save(tmp_path, overwrite=True)
    assert contents(tmp_path) == {name: b"{}"}


def test_a_list_of_contents_that_leads_outside_is_not_followed(tmp_path):
    out, other = tmp_path / "out", tmp_path / "other.txt"
    other.write_text("mine")
    growing().save(out)
    (out / "link").symlink_to(tmp_path)
    info = json.loads((out / "result.json").read_text())
    info["contents"] += ["../other.txt", str(other), "link/other.txt"]
    (out / "result.json").write_text(json.dumps(info))
    growing().save(out, overwrite=True)
    assert other.read_text() == "mine"


def test_a_result_can_be_saved_over_itself(tmp_path):
    growing(report="text").save(tmp_path)
    before, motion = contents(tmp_path), load_result(tmp_path).to_reference[1]
    load_result(tmp_path).save(tmp_path, overwrite=True)
    assert contents(tmp_path).keys() == before.keys()
    np.testing.assert_array_equal(load_result(tmp_path).to_reference[1].voxels, motion.voxels)


def test_a_full_disk_leaves_the_old_result_as_it_was(tmp_path, monkeypatch):
    growing().save(tmp_path)
    before = contents(tmp_path)
    for room in range(len(before) + 1):
        files = itertools.count()

        def fsync(descriptor, room=room, files=files):
            if next(files) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space"):
            growing(series=1).save(tmp_path, overwrite=True)
        assert contents(tmp_path) == before


def test_at_no_moment_of_an_overwrite_does_a_mixture_open(tmp_path, monkeypatch):
    """A copy taken before each renaming is what a kill at that moment would leave."""
    out, moments = tmp_path / "out", []
    growing(3).save(out)
    old = contents(out)

    def after_a_copy(rename):
        def renaming(source, target):
            moments.append(shutil.copytree(out, tmp_path / str(len(moments))))
            rename(source, target)

        return renaming

    with monkeypatch.context() as patch:
        patch.setattr("InvTagLogic.io.result_writer._WRITERS", 1)
        for name in ("rename", "replace"):
            patch.setattr(os, name, after_a_copy(getattr(os, name)))
        growing(2, series=1).save(out, overwrite=True)
    states = []
    for folder in moments:
        try:
            load_result(folder)
            states.append("old")
            assert contents(folder).items() >= old.items()
        except InputError as error:
            states.append("unfinished")
            assert "unfinished" in str(error)
        growing(2, series=1).save(folder, overwrite=True)
        assert contents(folder) == contents(out)
    assert [state for state, _ in itertools.groupby(states)] == ["old", "unfinished"]


def test_two_runs_cannot_write_one_folder_and_a_killed_one_lets_go(tmp_path):
    hold = (
        "import pathlib, sys; from InvTagLogic.io.output_folder import claim_folder\n"
        "with claim_folder(pathlib.Path(sys.argv[1]), False): print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", hold, tmp_path], stdin=-1, stdout=-1) as other:
        assert other.stdout.readline()
        for _ in range(2):  # a refusal must not free the folder
            with pytest.raises(InputError, match="Another run is writing"):
                growing().save(tmp_path, overwrite=True)
        other.kill()
    with pytest.raises(InputError, match="unfinished"):
        load_result(tmp_path)
    growing().save(tmp_path)
    assert len(load_result(tmp_path).cine) == 2


def test_a_file_cannot_be_the_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"), claim_folder(tmp_path / "file", False):
        pass


def edit_info(**changes):
    def edit(folder):
        file = folder / "result.json"
        file.write_text(json.dumps(json.loads(file.read_text()) | changes))

    return edit


DAMAGE = {
    "is not a result": lambda folder: Path(folder, "result.json").write_text("{"),
    "Update InvTag": edit_info(format=2),
    "unfinished": edit_info(status="running"),
    "number of frames": edit_info(frames=10**9),
    "frame_01.nrrd is missing": lambda folder: Path(folder, "cine/frame_01.nrrd").unlink(),
    "anatomy.nrrd cannot be read": lambda folder: os.truncate(folder / "anatomy.nrrd", 600),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_result_does_not_open(cause, tmp_path):
    growing().save(tmp_path)
    DAMAGE[cause](tmp_path)
    with pytest.raises(InputError, match=cause):
        load_result(tmp_path)
