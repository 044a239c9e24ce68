import os
import shutil

import numpy as np
import pytest

from InvTagLogic import load_study
from InvTagLogic.io.disk_checkpoints import DiskCheckpoints, run_key

from .phantom import STACK, write_frames, write_nifti

SETTINGS = {"preset": "standard", "seed": 0, "prior": None, "overrides": None, "uncertainty": False}


def test_a_stage_comes_back_as_it_was_saved(tmp_path):
    arrays = {"file": np.arange(6, dtype=np.float32).reshape(2, 3), "series/0.gain": np.array(1.5)}
    DiskCheckpoints(tmp_path, "key").save("track/1", arrays)
    store = DiskCheckpoints(tmp_path, "key")
    np.testing.assert_equal(store.load("track/1"), arrays)
    assert store.load("track/2") is None


def test_a_damaged_stage_is_done_again(tmp_path):
    store = DiskCheckpoints(tmp_path, "key")
    store.save("stage", {"a": np.zeros(1000)})
    (file,) = tmp_path.glob("key/*")
    whole = file.read_bytes()
    for content in (b"", whole[:4000], whole[:4000] + b"x" + whole[4001:]):
        file.write_bytes(content)
        assert store.load("stage") is None


def test_a_stage_is_never_unpickled(tmp_path):
    (tmp_path / "key").mkdir()
    np.savez(tmp_path / "key/stage.npz", a=np.array([{"any": "object"}]))
    assert DiskCheckpoints(tmp_path, "key").load("stage") is None


def test_other_work_stays_until_there_is_new_work(tmp_path):
    old, new = DiskCheckpoints(tmp_path, "old"), DiskCheckpoints(tmp_path, "new")
    old.save("stage", {"a": np.ones(1)})
    assert (new.load("stage"), old.has_work) == (None, True)
    new.save("stage", {"a": np.ones(1)})
    assert os.listdir(tmp_path) == ["new"]


@pytest.mark.parametrize(
    "change",
    [{"preset": "preview"}, {"seed": 1}, {"prior": "tv"}, {"overrides": {"squarings": "5"}}, {"uncertainty": True}],
    ids=str,
)
def test_every_setting_changes_the_key(change, tmp_path):
    write_frames(tmp_path)
    study = load_study(tmp_path)
    assert run_key(study, SETTINGS | change) != run_key(study, SETTINGS)


def test_the_key_follows_the_contents_and_not_the_place(tmp_path):
    scans, prior = tmp_path / "scans", tmp_path / "prior.safetensors"
    files = write_frames(scans)
    prior.write_text("one")

    def key(*paths, series=None):
        return run_key(load_study(*paths, series=series), SETTINGS | {"prior": str(prior)})

    keys = [key(scans), key(series=files[::-1])]
    assert key(shutil.copytree(scans, tmp_path / "copy")) == keys[0]
    prior.write_text("two")
    keys.append(key(scans))
    voxels = STACK.frame(2, 2)
    voxels[5, 5, 5] += 1
    write_nifti(files[2][2], voxels)
    keys.append(key(scans))
    for t, file in enumerate(files[0]):
        write_nifti(file, STACK.frame(0, t), STACK.moved([0.5, 0, 0]))
    keys.append(key(scans))
    assert len(set(keys)) == 5
