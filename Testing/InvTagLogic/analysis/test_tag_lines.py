import numpy as np

from InvTagLogic.analysis.tag_lines import tag_lines
from InvTagLogic.core.geometry import Volume
from Testing.InvTagLogic.analysis.closed_forms import BALL_MM, CUBE, TAG_MM, TAG_PHASE, centred_grid, result_of, twist

SCAN = centred_grid((100, 100, 5), (0.5, 0.5, 6.0))


def assert_on_dark_tags(lines, across_mm, in_tissue):
    darkness = -np.cos(2 * np.pi * across_mm / TAG_MM + TAG_PHASE)
    assert darkness[lines.voxels > 0].min() > 0.95
    assert lines.voxels[in_tissue & (darkness > 0.99)].all()


def test_lines_follow_the_dark_tags_and_stay_out_of_the_air():
    began = twist(0.03)[1](SCAN.all_positions())
    lines, distance_mm = tag_lines(result_of(twist(0.03)), 1, 1, SCAN), np.linalg.norm(began, axis=-1)
    assert_on_dark_tags(lines, began[..., 1], distance_mm < BALL_MM)
    assert not lines.voxels[distance_mm > BALL_MM + 5].any()


def test_lines_lie_on_a_scan_that_was_misplaced_and_whose_tags_were_bent():
    result = result_of()
    result.info["series"][0]["alignment_lps"][0][3] = 2.5
    result.extras["tags/bend_0_0.nrrd"] = lambda: Volume(0.1 * CUBE.all_positions()[..., 1], CUBE)
    true_mm = SCAN.all_positions() + np.array([2.5, 0, 0])
    across_mm = true_mm[..., 0] + 0.1 * true_mm[..., 1]
    assert_on_dark_tags(tag_lines(result, 0, 0, SCAN), across_mm, np.linalg.norm(true_mm, axis=-1) < BALL_MM)


def test_the_magnitude_of_a_cspamm_difference_has_two_lines_per_period():
    result = result_of()
    result.info["series"][0]["tags"][0]["depth"] = 1.0
    x_mm = SCAN.all_positions()[tag_lines(result, 0, 0, SCAN).voxels > 0][:, 0]
    angles = 2 * np.pi * x_mm / TAG_MM + TAG_PHASE
    assert np.abs(np.cos(angles)).max() < 0.25
    assert set(np.sign(np.sin(angles))) == {-1, 1}
