"""The parts of tracking by phase, against closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from InvTagLogic.motion.lattice import VolumeChange, folded, inverted, sampled, unfolded
from InvTagLogic.optim.thin_plate import Penalty, differences, solved
from InvTagLogic.solver.tags.network import load_tag_network
from InvTagLogic.solver.tags.remnants import without_remnants
from InvTagLogic.solver.tags.slices import offset_px, separated
from InvTagLogic.solver.tracking.harp.unwrapping import unwrapped

quick = settings(max_examples=10, deadline=None, derandomize=True)
shapes = st.sampled_from([(9, 12), (6, 7, 5)])
seeds = st.integers(0, 99)
X, Y = np.indices((64, 64), np.float32)
RADIUS = np.hypot(X - 32, Y - 32)


def smooth_field(shape, seed, size):
    field = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(len(shape), *shape)), [0] + [3] * len(shape)
    )
    return (size * field / np.abs(field).max()).astype(np.float32)


@quick
@given(shapes, st.integers(1, 3), seeds)
def test_a_penalty_is_the_weighted_sum_of_squared_differences(shape, order, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape).astype(np.float32)
    terms = [(one, rng.random(one(values).shape)) for one in differences(shape, order)]
    expected = sum((stiffness * one(values) ** 2).sum() for one, stiffness in terms)
    assert (values * Penalty(terms, np.zeros(shape))(values)).sum() == pytest.approx(expected, rel=1e-4)


def test_a_thin_plate_fills_a_hole_in_a_plane_with_that_plane():
    plane, weight = (0.3 * X - 0.1 * Y)[:20, :20], np.ones((20, 20), np.float32)
    weight[7:13, 7:13] = 0
    plate = Penalty([(one, np.ones_like(one(plane))) for one in differences(plane.shape, 2)], weight)
    assert solved(plate, weight * plane, plate.diagonal, 300) == pytest.approx(plane, abs=0.01)


@quick
@given(shapes, seeds)
def test_the_change_of_volume_has_its_determinant_its_derivative_and_its_adjoint(shape, seed):
    rng, axes = np.random.default_rng(seed), len(shape)
    gradient = rng.normal(0, 0.2, (axes, axes))
    displacement, change = np.tensordot(gradient, np.indices(shape), 1), rng.normal(size=(axes, *shape))
    volume = VolumeChange(displacement)
    assert volume.ratio == pytest.approx(np.linalg.det(np.eye(axes) + gradient))
    assert (VolumeChange(displacement + 1e-6 * change).ratio - volume.ratio) / 1e-6 == pytest.approx(
        volume(change), abs=1e-3
    )
    other = rng.normal(size=volume.ratio.shape)
    assert (volume(change) * other).sum() == pytest.approx((change * volume.adjoint(other)).sum())


@quick
@given(st.sampled_from([(30, 34), (16, 18, 14)]), seeds)
def test_a_displacement_and_its_inverse_cancel(shape, seed):
    forward = smooth_field(shape, seed, 1.5)
    back = inverted(forward, np.ones(shape))
    assert np.abs(back + sampled(forward, np.indices(shape) + back)).max() < 0.02


def test_the_inverse_holds_on_both_sides_of_tissue_that_slides():
    forward = np.stack([0 * X, 9 * (X < 30)])
    assert inverted(forward, np.ones(X.shape))[:, :, 12:] == pytest.approx(-forward[:, :, 12:], abs=0.01)


def test_a_fold_is_smoothed_away_and_tissue_far_from_it_stays():
    displacement = np.stack([-4 * np.tanh((X - 32) / 2) * np.exp(-((RADIUS / 10) ** 2)), 0.1 * X])
    mended = unfolded(displacement, np.zeros(X.shape))
    assert folded(displacement, 0).any() and not folded(mended, 0).any()
    assert mended[:, RADIUS > 16] == pytest.approx(displacement[:, RADIUS > 16])


def test_a_wall_that_steps_by_more_than_half_a_period_is_unwrapped():
    wall, phase = ((RADIUS > 8) & (RADIUS < 13)).astype(np.float32), 4.5 * (X - 32).clip(0) / RADIUS.clip(1)
    assert wall * unwrapped(np.angle(np.exp(1j * phase)), wall) == pytest.approx(wall * phase, abs=1e-4)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_tear_in_a_heart_that_slides_on_its_chest_is_closed_from_the_side_that_wrapped(sign):
    phase = sign * (RADIUS < 14) * (2.6 + 1.2 * np.exp(-((X - 46) ** 2 + (Y - 32) ** 2) / 60))
    assert unwrapped(np.angle(np.exp(1j * phase)), np.ones_like(phase)) == pytest.approx(phase, abs=1e-4)


@pytest.mark.parametrize("period_px", [4.0, 6.0, 8.5])
def test_the_network_finds_the_anatomy_and_the_phase_and_no_tags_in_blood(period_px):
    waves = 2 * np.pi / period_px * np.array([[1, 1], [1, -1]], np.float32) / 2**0.5
    phases = np.tensordot(waves, np.stack([X + 0.8 * np.sin(Y / 9), Y]), 1)
    blood = ndimage.gaussian_filter((RADIUS < 12).astype(float), 0.6)
    anatomy = 0.5 + 0.3 * blood
    tagged = anatomy * (1 - 0.6 * (1 - blood) * (1 - np.prod(1 - np.sin(phases / 2) ** 4, 0)))
    untagged, harmonics = separated(load_tag_network(torch.device("cpu")), tagged.astype(np.float32), waves)
    wall = (RADIUS > 16) & (RADIUS < 26)
    assert np.abs(untagged - anatomy)[RADIUS < 26].mean() < 0.025
    assert np.abs(np.angle(harmonics * np.exp(-1j * phases)))[:, wall].mean() < 0.1
    assert np.abs(harmonics[:, RADIUS < 8]).mean() < 0.1 * np.abs(harmonics[:, wall]).mean()


def test_a_remnant_that_follows_bent_lines_goes_and_the_same_pattern_stays_where_there_are_no_tags():
    carriers, bend = (1.2 * X)[None], 1.5 * np.sin(Y / 12)
    image, harmonics = 1 + 0.02 * np.cos(carriers + bend), (X < 32) * np.exp(1j * bend)[None, None]
    left = without_remnants(image, harmonics.astype(np.complex64), carriers, 2 * np.pi / 1.2)[0]
    assert left[6:24].std() < 0.2 * image.std() < 0.22 * left[44:58].std()


def test_a_shift_between_two_breath_holds_is_found_whatever_the_fat_does():
    ring = ndimage.gaussian_filter(((RADIUS > 10) & (RADIUS < 16)).astype(float), 1)[None]
    fat = 2 * ndimage.gaussian_filter(((RADIUS > 16) & (RADIUS < 19) & (X > 38)).astype(float), 1)[None]
    moving = 1.1 * (ndimage.shift(ring, (0, 1.3, -0.6)) + ndimage.shift(fat, (0, 2.5, 0.6)))
    assert offset_px(moving, ring + fat, ring, 1.0) == pytest.approx([-1.3, 0.6], abs=0.15)
