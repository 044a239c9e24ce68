"""The forward model against closed forms and scipy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, special, stats

from InvTagLogic.core.geometry import Grid
from InvTagLogic.evaluation.simulator.tagging import spamm_profile
from InvTagLogic.physics.blur import Psf
from InvTagLogic.physics.forward import ForwardModel, SeriesModel
from InvTagLogic.physics.interpolation import Interpolation
from InvTagLogic.physics.matrices import gaussian_matrix
from InvTagLogic.physics.noise import expected_signal, without_floor
from InvTagLogic.physics.separable import Separable
from InvTagLogic.physics.tags import Fading, Tag

CPU = torch.device("cpu")
REGION = Grid.from_axes((20, 22, 18), np.eye(3), np.ones(3), np.array([-7.0, 3.0, 11.0]))
NODES = REGION.covering(6.0, 6.0)
TAG = Tag(np.array([0.6, 0.8, 0.0]), 7.0, 0.4, 0.75)
seeded = settings(max_examples=15, deadline=None, derandomize=True)


def noise(shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def faded_tags(positions, contrast, recovered):
    pattern = 0.75 * np.cos(2 * np.pi * (positions @ TAG.direction_lps) / 7 + 0.4) + 0.25
    return np.abs(contrast * pattern + recovered)


def test_a_still_frame_is_the_blurred_magnitude_of_tagged_anatomy():
    anatomy, sigmas = noise(REGION.shape).abs(), (0.4, 1.0, 3.0)
    model = ForwardModel([SeriesModel(REGION, Psf(sigmas), (TAG,), gain=1.3)], REGION, NODES, CPU)
    (scan,) = model.frame(None, [Fading(0.8, 0.1)])(anatomy)
    tagged = 1.3 * anatomy.numpy() * faded_tags(REGION.all_positions(), 0.8, 0.1)
    np.testing.assert_allclose(scan, ndimage.gaussian_filter(tagged, sigmas, mode="nearest"), atol=1e-3)


def test_anatomy_and_tags_move_together():
    def anatomy(positions):
        return 1 + 0.5 * np.sin(positions @ [0.2, 0.1, -0.15])

    shift = np.array([1.3, -0.6, 0.45])
    model = ForwardModel([SeriesModel(REGION, Psf((0.0,) * 3), (TAG,))], REGION, NODES, CPU)
    origins = model.rest_mm + torch.tensor(shift).float()[:, None, None, None]
    (scan,) = model.frame(origins, [Fading(0.5, 0.4)])(torch.tensor(anatomy(REGION.all_positions())).float())
    began = REGION.all_positions() + shift
    np.testing.assert_allclose(
        scan[4:-4, 4:-4, 4:-4], (anatomy(began) * faded_tags(began, 0.5, 0.4))[4:-4, 4:-4, 4:-4], atol=5e-3
    )


def test_a_thick_slice_is_the_mean_of_its_slab():
    stack = Grid.from_axes((20, 22, 3), np.eye(3), np.array([1.0, 1, 6]), REGION.positions(np.array([0, 0, 2.5])))
    anatomy = noise(REGION.shape)
    scan = Psf((0.0, 0.0, 6 / 12**0.5), (0.0, 0.0, 6.0)).operator(REGION, stack, CPU)(anatomy)
    np.testing.assert_allclose(scan, anatomy.view(20, 22, 3, 6).mean(-1), atol=2e-3)


@seeded
@given(st.integers(0, 999), st.tuples(*[st.integers(1, 7)] * 3))
def test_interpolation_agrees_with_scipy(seed, shape):
    volume, points = noise(shape, seed), 3 + 3 * noise((3, 40), seed + 1)
    expected = ndimage.map_coordinates(volume.numpy(), points.numpy(), order=1, mode="nearest")
    np.testing.assert_allclose(Interpolation(shape, points)(volume), expected, atol=1e-4)


def test_large_volumes_blur_in_bands_as_scipy_does():
    volume, sigmas = noise((70, 80, 90)), (0.5, 2.0, 1.0)
    matrices = [gaussian_matrix(np.arange(n, dtype=float), n, s) for n, s in zip(volume.shape, sigmas, strict=True)]
    expected = ndimage.gaussian_filter(volume.numpy(), sigmas, mode="nearest", truncate=6)
    np.testing.assert_allclose(Separable(matrices, CPU)(volume), expected, atol=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 6])
def test_profiles_are_those_of_turning_the_spins(order):
    angles, tag = np.linspace(0, 7, 50), Tag(np.eye(3)[0], 8.0, 0.0, np.sin(np.radians(65)) ** 2, order=order)
    np.testing.assert_allclose(tag.profile(torch.tensor(angles)), spamm_profile(angles, 130, order), atol=1e-3)


def test_the_rician_correction_is_the_bessel_ratio():
    z = torch.linspace(-30, 30, 601)
    np.testing.assert_allclose(
        expected_signal(torch.ones(601), z, 1.0), special.i1e(z.numpy()) / special.i0e(z.numpy()), atol=0.01
    )


@pytest.mark.parametrize("noise", [0.003, 0.05])
def test_the_noise_floor_is_taken_off_a_rician_mean(noise):
    signals = np.array([0, 10, 20]) * noise
    means = torch.tensor([stats.rice(signal / noise, scale=noise).mean() for signal in signals])
    np.testing.assert_allclose(without_floor(means, noise), signals, atol=0.15 * noise)
    assert without_floor(means, 0.9 * noise)[0] < 0.25 * noise
    assert without_floor(torch.zeros(1), noise).abs() < 1e-6
