"""Whole reconstructions of hearts as a scanner's protocols give them, against the motion of known points."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from InvTagLogic import load_result, load_study, reconstruct
from InvTagLogic.analysis.annotate import annotate
from InvTagLogic.analysis.tag_lines import tag_lines
from InvTagLogic.core.geometry import Volume
from InvTagLogic.core.study import Study
from InvTagLogic.evaluation.simulator.clinical.case import simulate_protocol
from InvTagLogic.evaluation.simulator.clinical.probes import Probes
from InvTagLogic.evaluation.simulator.clinical.settings import ProtocolSettings

PEAK = 6


def errors_mm(result, probes, frame):
    now = probes.points[frame, :, 0]
    return np.linalg.norm(now + result.to_reference[frame].sample(now) - probes.origins[frame, :, 0], axis=-1)


def error_mm(result, probes, frame):
    return errors_mm(result, probes, frame).mean()


def verdicts(result):
    return [frame["verdict"] for frame in result.info["quality"]["frames"]]


@pytest.fixture(scope="module")
def beat(tmp_path_factory):
    folder = tmp_path_factory.mktemp("beat")
    settings = ProtocolSettings.of(seed=5, planes=("sa_mid",), frames=14, frame_ms=55.0, view_mm=190.0)
    scans = simulate_protocol(folder, settings)
    study = load_study(scans / "sa_mid")
    result = reconstruct(study, device="cpu", uncertainty=True)
    return study, result, Probes.load(folder / "truth/sa_mid.npz"), scans


def test_the_wall_is_followed_through_the_beat_and_the_chest_stays(beat):
    _, result, probes, _ = beat
    assert error_mm(result, probes, PEAK) < 0.3 and error_mm(result, probes, -1) < 0.5
    assert np.percentile(np.linalg.norm(result.to_reference[-1].sample(probes.still), axis=-1), 95) < 0.6
    assert set(verdicts(result)) == {"good"} and len(result.info["warnings"]) == 1


def test_the_stated_uncertainty_covers_the_error_and_is_high_where_that_is(beat):
    (_, result, probes, _), frames = beat, range(1, len(beat[2].points))
    errors = np.array([errors_mm(result, probes, n) for n in frames])
    maps = [result.extras[f"uncertainty/motion_{n:02}.nrrd"]() for n in frames]
    stated = np.array([one.sample(probes.points[n, :, 0]) for n, one in zip(frames, maps, strict=True)])
    is_least_certain = stated > np.percentile(stated, 90)
    assert 0.9 < (errors < 2 * stated).mean() < 0.99
    assert errors[is_least_certain].mean() > 1.8 * errors[~is_least_certain].mean()


def test_the_cine_is_much_nearer_an_untagged_scan_than_the_tagged_one_is(beat):
    study, result, _, scans = beat
    untagged = load_study(scans / "untagged").series[0]
    for frame in (0, PEAK):
        truth, cine = untagged.frames[frame], result.cine[frame].sample(untagged.grid.all_positions())
        assert np.linalg.norm(cine - truth) < 0.45 * np.linalg.norm(study.series[0].frames[frame] - truth)


def test_the_stored_confidence_is_high_in_the_wall_and_low_in_its_blood(beat, tmp_path):
    beat[1].save(tmp_path / "out")
    confidence, wall = load_result(tmp_path / "out").confidence[PEAK], beat[2].points[PEAK, :, 0]
    assert confidence.sample(wall).mean() > 0.85 and confidence.sample(wall.mean(0)) < 0.1
    assert confidence.voxels.min() >= 0 and confidence.voxels.max() <= 1


def test_fitted_tag_lines_are_drawn_in_the_wall_and_not_in_its_blood(beat):
    grid, wall = beat[1].anatomy.grid, beat[2].points[PEAK, :, 0]
    lines, is_blood = (
        tag_lines(beat[1], 0, PEAK, grid),
        np.linalg.norm(grid.all_positions() - wall.mean(0), axis=-1) < 8,
    )
    assert lines.voxels[tuple(np.rint(grid.indices(wall)).astype(int).T)].mean() > 0.3
    assert not lines.voxels[is_blood].any()


def test_a_wall_that_is_slipped_by_a_period_is_not_good_and_has_no_confidence_there(beat):
    study, result, probes, _ = beat
    tag, began = result.info["series"][0]["tags"][0], probes.origins[PEAK, 0, 0]
    slip_mm = tag["spacing_mm"] * np.array(tag["direction_lps"])
    there = began + result.from_reference[PEAK].sample(began) + slip_mm

    def slipped(fields, centre, by):
        near = np.linalg.norm(fields[0].grid.all_positions() - centre, axis=-1, keepdims=True) < 9
        return [Volume((one.voxels + near * by * (n == PEAK)).astype("f4"), one.grid) for n, one in enumerate(fields)]

    forwards, back = slipped(result.from_reference, began, slip_mm), slipped(result.to_reference, there, -slip_mm)
    wrong = replace(result, from_reference=forwards, to_reference=back, info=deepcopy(result.info), extras={})
    annotate(wrong, study, [])
    assert "tracking slipped" in wrong.info["quality"]["frames"][PEAK]["reasons"]
    assert verdicts(wrong)[PEAK] != "good" and set(verdicts(wrong)[:PEAK]) == {"good"}
    assert wrong.confidence[PEAK].sample(there) < 0.1


def test_frames_with_no_tags_are_not_good(beat):
    (series,), untagged = beat[0].series, load_study(beat[3] / "untagged").series[0]
    frames = [*series.frames[:5], *untagged.frames[5:7]]
    result = reconstruct(Study((replace(series, frames=frames, frame_digests=()),)), device="cpu")
    assert verdicts(result)[:5] == ["good"] * 5 and "good" not in verdicts(result)[5:]


def test_two_series_of_lines_from_two_breath_holds(tmp_path):
    settings = ProtocolSettings.of(seed=3, planes=("sa_mid",), frames=9, view_mm=170.0, line_tags=True, tag_mm=7.0)
    result = reconstruct(load_study(*sorted(simulate_protocol(tmp_path, settings).glob("sa_mid*"))), device="cpu")
    assert error_mm(result, Probes.load(tmp_path / "truth/sa_mid.npz"), -1) < 0.3


def test_a_heart_in_three_breath_holds_of_cspamm(tmp_path):
    scans = simulate_protocol(tmp_path, ProtocolSettings.of("heart3d", quick=True, seed=2))
    result = reconstruct(load_study(scans), device="cpu")
    assert result.info["tracking"] == "phase" and result.info["through_plane_measured"]
    assert error_mm(result, Probes.load(tmp_path / "truth/heart3d.npz"), -1) < 0.5
    assert set(verdicts(result)) == {"good"}
