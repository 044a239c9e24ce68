import json

import nibabel
import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from InvTagLogic.cli.main import main
from InvTagLogic.core.geometry import Volume
from InvTagLogic.evaluation.simulator.clinical.case import simulate_protocol
from InvTagLogic.evaluation.simulator.clinical.heart import Heart
from InvTagLogic.evaluation.simulator.clinical.probes import Probes
from InvTagLogic.evaluation.simulator.clinical.settings import ProtocolSettings
from InvTagLogic.io.volumes import read_volume

EXAM = ["--protocol", "exam", "--quick", "--frames", "2", "--frame-ms", "310", "--view-mm", "90"]


def facts_of(case):
    return json.loads((case / "truth/parameters.json").read_text())


def pixels(case, series, frame):
    return pydicom.dcmread(case / f"tagged/{series}/IM{frame + 1:04}.dcm").pixel_array.T[..., None].astype(float)


def coherence(values, positions, direction, period_mm):
    """How much of the values is a wave that peaks at the origin of patient space."""
    return np.corrcoef(values, np.cos(2 * np.pi * positions @ direction / period_mm))[0, 1]


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(0, 1000), st.floats(0, 900), st.booleans())
def test_the_wall_keeps_its_volume_and_its_two_maps_are_inverses(seed, time_ms, weak):
    rng = np.random.default_rng(seed)
    heart = Heart(rng, weak)
    start = heart.placed(rng.uniform([-40, -40, 15], [40, 40, 88], (500, 3)).T)
    start = start[:, heart.in_layer(start, 0.1, 0.9)]
    assert np.abs(heart.back(heart.forward(start, time_ms), time_ms) - start).max() < 1e-2
    steps = 0.05 * np.eye(3)[:, :, None]
    gradient = [heart.forward(start + step, time_ms) - heart.forward(start - step, time_ms) for step in steps]
    assert np.linalg.det(np.transpose(gradient, (2, 0, 1)) / 0.1) == pytest.approx(1, abs=0.01)


def test_an_exams_tags_follow_the_true_motion_in_muscle_and_are_gone_from_blood(tmp_path):
    assert main(["simulate", str(tmp_path), *EXAM]) == 0
    facts = facts_of(tmp_path)
    for plane in ("sa_mid", "la_4ch"):
        probes, grid = (
            Probes.load(tmp_path / f"truth/{plane}.npz"),
            read_volume(tmp_path / f"truth/{plane}_wall.nrrd").grid,
        )
        late, now = Volume(pixels(tmp_path, plane, 1), grid), probes.points[1, :, 0]
        for direction in facts["tag_directions"][plane]:
            assert coherence(late.sample(now), probes.origins[1, :, 0], direction, 6) > 0.4
            assert abs(coherence(late.sample(now), now, direction, 6)) < 0.3
        cavity = grid.centre_mm + np.random.default_rng(0).uniform(-6, 6, (200, 2)) @ grid.axes.T[:2]
        assert late.sample(cavity).std() < 0.4 * late.sample(now).std()
    assert -25 < facts["gcs_percent"] < -12 and -20 < facts["gls_percent"] < -10
    assert facts["grs_percent"] > 20 and 3 < facts["twist_deg"] < 8
    wall = read_volume(tmp_path / "truth/sa_mid_wall.nrrd").voxels > 0
    assert pixels(tmp_path, "untagged", 0)[wall].std() < 0.5 * pixels(tmp_path, "sa_mid", 0)[wall].std()


def test_a_plane_is_the_same_whichever_others_are_scanned_and_old_series_are_replaced(tmp_path):
    assert main(["simulate", str(tmp_path), *EXAM, "--planes", "sa_base", "la_2ch"]) == 0
    before = pixels(tmp_path, "la_2ch", 1)
    assert main(["simulate", str(tmp_path), *EXAM, "--planes", "la_2ch", "--no-untagged", "--overwrite"]) == 0
    assert [path.name for path in (tmp_path / "tagged").iterdir()] == ["la_2ch"]
    assert np.array_equal(pixels(tmp_path, "la_2ch", 1), before)
    assert facts_of(tmp_path)["gcs_percent"] is None


@pytest.mark.parametrize(("protocol", "series", "period_mm"), [("heart3d", "tag_x", 7), ("brain", "axial_rl", 8)])
def test_the_tags_of_volumes_follow_the_true_motion(tmp_path, protocol, series, period_mm):
    frame_ms = 300 if protocol == "heart3d" else 40
    simulate_protocol(tmp_path, ProtocolSettings.of(protocol, quick=True, frames=2, frame_ms=frame_ms))
    image, probes = nibabel.load(tmp_path / f"tagged/{series}.nii"), Probes.load(tmp_path / f"truth/{protocol}.npz")
    now = probes.points[1, :, 0]
    at = nibabel.affines.apply_affine(np.linalg.inv(image.affine), now * [-1, -1, 1]).round().astype(int)
    values, direction = image.get_fdata()[(*at.T, 1)], facts_of(tmp_path)["tag_directions"][series][0]
    followed = coherence(values, probes.origins[1, :, 0], direction, period_mm)
    assert followed > max(0.3, coherence(values, now, direction, period_mm) + 0.2)


@pytest.mark.parametrize("flags", ["--line-tags", "--protocol exam --grid", "--protocol brain --weak-sector"])
def test_flags_of_another_kind_of_case_are_refused(tmp_path, capsys, flags):
    assert main(["simulate", str(tmp_path / "case"), *flags.split()]) == 2
    assert flags.split()[-1] in capsys.readouterr().err
    assert not (tmp_path / "case").exists()
