"""The waves of a tag pattern, against closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from InvTagLogic.core.geometry import Grid
from InvTagLogic.physics.resampling import window
from InvTagLogic.physics.tags import Fading, Tag
from InvTagLogic.solver.tracking.slice_waves import Waves, fine_detail

SAMPLES = Grid((64, 64, 1), np.eye(4))


def grid_of(*depths, order=1):
    return [Tag(np.eye(3)[n], 8.0, 0.0, depth, order) for n, depth in enumerate(depths)]


def test_a_shallow_grid_is_its_two_sinusoids():
    waves = Waves.of(grid_of(0.2, 0.2), Fading(), SAMPLES)
    assert sorted(waves.orders.tolist()) == [[0, 1], [1, 0]]
    assert waves.amplitudes == pytest.approx(0.2 * 0.8 / 2, abs=1e-4)


def test_the_magnitude_of_an_inverting_tag_shows_at_twice_its_frequency():
    waves = Waves.of(grid_of(1.0), Fading(), SAMPLES)
    assert waves.orders.tolist() == [[2]] and waves.amplitudes[0] == pytest.approx(2 / (3 * np.pi), abs=0.005)


@given(st.floats(0.05, 1), st.floats(0.05, 1), st.integers(1, 3), st.floats(0, 1))
def test_a_grid_never_loses_a_direction(first, second, order, contrast):
    waves = Waves.of(grid_of(first, second, order=order), Fading(contrast, 1 - contrast), SAMPLES)
    assert np.linalg.matrix_rank(waves.leading().orders) == 2


@pytest.mark.parametrize("shape", [(40, 50, 1), (150, 131, 1)])
def test_a_window_is_a_gaussian_in_small_and_large_slices(shape):
    image = np.random.default_rng(0).random((2, *shape), np.float32)
    smoothed = window(np.array([1.5, 2.0, 0.0]), torch.from_numpy(image[0]))(torch.from_numpy(image)).numpy()
    expected = ndimage.gaussian_filter(image, (0, 1.5, 2.0, 0), truncate=6)
    np.testing.assert_allclose(smoothed[:, 12:-12, 12:-12], expected[:, 12:-12, 12:-12], atol=1e-3)


@pytest.mark.parametrize(
    ("shape", "period", "sides"),
    [((20, 17, 1), (6, 6, 0), (7, 7, 1)), ((9, 4, 12), (4, 0, 8), (5, 1, 9)), ((1, 5, 14), (0, 8, 2), (1, 9, 3))],
)
def test_fine_detail_is_what_scipys_median_takes_away(shape, period, sides):
    image = np.random.default_rng(0).random(shape, dtype=np.float32)
    detail = fine_detail(torch.from_numpy(image), np.array(period))
    np.testing.assert_array_equal(detail, image - ndimage.median_filter(image, sides))
