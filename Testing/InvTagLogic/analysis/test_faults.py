"""The checks behind the real solver, on simulated scans with one fault each."""

from dataclasses import replace

import numpy as np
import pytest

from InvTagLogic import load_study, reconstruct
from InvTagLogic.core.geometry import Volume
from InvTagLogic.core.study import Study
from InvTagLogic.evaluation.simulator.case import simulate_case
from InvTagLogic.evaluation.simulator.head import SHIPPED_HEAD
from InvTagLogic.evaluation.simulator.settings import CaseSettings
from InvTagLogic.io.volumes import read_volume, write_volume

CASE = CaseSettings(size=(48, 48, 48), frames=4, motion=2.0, noise=0.01, seed=1)


def scanned(folder, head=None, **changes):
    return load_study(simulate_case(folder, replace(CASE, **changes), head)).series


def with_frames(series, frames):
    return replace(series, frames=frames, frame_digests=())


def run(series):
    return reconstruct(Study(tuple(series)), device="cpu")


def flagged(result, reason):
    return [frame for frame, check in enumerate(result.info["quality"]["frames"]) if reason in check["reasons"]]


def error_mm(result, case, frame):
    motion, tissue = result.to_reference[frame], result.extras[f"strain/tissue_{frame:02}.nrrd"]().voxels > 0
    truth = read_volume(case / f"truth/motion_{frame:02}.nrrd").sample(motion.grid.all_positions()[tissue])
    return np.linalg.norm(motion.voxels[tissue] - truth, axis=-1)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return scanned(tmp_path_factory.mktemp("sound"))


def test_sound_scans_raise_no_warning(sound):
    result = run(sound)
    assert result.info["warnings"] == []
    checks = result.info["quality"]["frames"]
    assert max(series["residual_to_noise"] for check in checks for series in check["series"]) < 5


def test_a_swapped_pair_of_frames(sound):
    result = run(with_frames(series, [series.frames[n] for n in (0, 2, 1, 3)]) for series in sound)
    assert flagged(result, "out of order") == [1, 2]


def test_a_frame_whose_tags_have_faded(sound, tmp_path):
    pairs = zip(sound, scanned(tmp_path, fade=0.0), strict=True)
    result = run(with_frames(series, [*series.frames[:2], faded.frames[2]]) for series, faded in pairs)
    assert flagged(result, "tags faded") == [2]


def test_a_series_of_other_anatomy(sound, tmp_path):
    head = read_volume(SHIPPED_HEAD)
    write_volume(Volume(head.voxels[:, ::-1, ::-1], head.grid), tmp_path / "other.nii")
    other = scanned(tmp_path / "other", tmp_path / "other.nii")[2]
    mixed = (*sound[:2], replace(other, grid=sound[2].grid))
    result = run(with_frames(series, series.frames[:2]) for series in mixed)
    assert flagged(result, "series disagree") == [0, 1]


def test_a_jump_that_was_tracked_wrongly(tmp_path):
    result = run(scanned(tmp_path, frames=2, motion=14.0, fade=0.6))
    assert (error_mm(result, tmp_path, 1) > CASE.tag_mm / 2).mean() > 0.05, "the solver copes: make the jump larger"
    assert flagged(result, "tracking slipped") == [1]
