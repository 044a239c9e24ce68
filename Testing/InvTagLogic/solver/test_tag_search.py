"""Tags of every kind are found from the scans alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.evaluation.simulator.tagging import spamm_profile
from InvTagLogic.solver.tags.search import find_tags

GRID = Grid.from_axes((128, 128, 4), np.eye(3), np.array([1.2, 1.2, 6.0]), np.array([-60.0, -90, 12]))
ANATOMY = 0.6 + ndimage.gaussian_filter(np.random.default_rng(0).normal(size=GRID.shape), (2, 2, 0.5))


def wave(turn, spacing_mm, phase):
    direction = np.array([np.cos(turn), np.sin(turn), 0])
    return direction, 2 * np.pi * GRID.all_positions() @ direction / spacing_mm + phase


def found_in(pattern, steady=0.75):
    frames = [np.abs(ANATOMY * (kept * pattern + steady * (1 - kept))) for kept in (1, 0.7, 0.5, 0.35)]
    return find_tags([Volume(frame.astype(np.float32), GRID) for frame in frames], None, 0)[0]


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(6, 20), st.floats(90, 180), st.floats(0, np.pi), st.floats(-np.pi, np.pi))
def test_any_spacing_flip_and_direction(spacing_mm, flip, turn, phase):
    direction, angle = wave(turn, spacing_mm, phase)
    (tag,) = found_in(spamm_profile(angle, flip, 1))
    assert tag.spacing_mm == pytest.approx(spacing_mm, rel=5e-3)
    assert abs(tag.direction_lps @ direction) > 0.9999
    assert tag.depth == pytest.approx(np.sin(np.radians(flip) / 2) ** 2, abs=0.04)


def test_a_grid_of_sharp_lines():
    (one, first), (other, second) = wave(0.7, 8.0, 0.2), wave(0.7 + np.pi / 2, 8.0, 1.0)
    tags = found_in(spamm_profile(first, 90, 3) * spamm_profile(second, 90, 3))
    assert [tag.order for tag in tags] == [3, 3]
    assert np.abs(np.array([tag.direction_lps for tag in tags]) @ np.transpose([one, other])).max(0).min() > 0.9999


def test_the_magnitude_of_a_cspamm_difference_keeps_its_true_spacing():
    (tag,) = found_in(np.cos(wave(0.2, 9.0, 0.5)[1]), steady=0)
    assert (tag.spacing_mm, tag.depth) == pytest.approx((9.0, 1.0), abs=0.03)


def test_anatomy_alone_has_no_tags():
    assert found_in(np.ones(GRID.shape)) == ()


def test_a_grid_that_is_merged_from_cspamm_magnitudes_has_the_spacing_of_its_lines():
    lines = [np.abs(np.cos(wave(turn, 14.0, 0.3)[1])) for turn in (0.7, 0.7 + np.pi / 2)]
    assert [tag.spacing_mm for tag in found_in(lines[0] * lines[1], steady=0)] == pytest.approx([7, 7], abs=0.05)
