"""Scans that were stored on a finer matrix than they were acquired with."""

import numpy as np
import pytest
from scipy import fft, ndimage

from InvTagLogic.solver.zero_filling import acquired_size, on_acquired_matrix

STORED = 128


def tagged_slices(seed):
    """A textured disc with lines across its first axis."""
    x, y = np.ogrid[-1 : 1 : STORED * 1j, -1 : 1 : STORED * 1j]
    rng = np.random.default_rng(seed)
    inside = np.hypot(x, y)[..., None] < rng.uniform(0.5, 0.8, 8)
    texture = 1 + ndimage.gaussian_filter(rng.normal(size=inside.shape), (2, 2, 0))
    return inside * texture * (0.5 + 0.5 * np.cos(rng.uniform(50, 90) * x))[..., None]


def noise_like(image, seed):
    return np.random.default_rng(seed).normal(0, 0.01, (*image.shape, 2)) @ [1, 1j]


def scanned(seed, lines):
    """The magnitude as it is stored, and as it would be without zero filling."""
    kept = np.r_[: lines // 2, -lines // 2 : 0]
    acquired = fft.ifft(fft.fft(tagged_slices(seed), axis=1, norm="forward")[:, kept], axis=1, norm="forward")
    acquired += noise_like(acquired, seed)
    filled = np.zeros((STORED, STORED, 8), complex)
    filled[:, kept] = fft.fft(acquired, axis=1, norm="forward")
    return np.abs(fft.ifft(filled, axis=1, norm="forward")).astype(np.float32), np.abs(acquired)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("lines", [20, 24, 36, 64])
def test_the_acquired_image_comes_back(seed, lines):
    stored, acquired = scanned(seed, lines)
    assert [acquired_size(stored, axis) for axis in (0, 1)] == [STORED, pytest.approx(lines, rel=0.04)]
    assert np.abs(on_acquired_matrix(stored, acquired.shape) - acquired).mean() < 0.001


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sigma", [0, 1, 2, 4])
def test_a_blur_is_no_zero_filling(seed, sigma):
    blurred = ndimage.gaussian_filter(tagged_slices(seed), (0, sigma, 0))
    for scan in (blurred, np.abs(blurred + noise_like(blurred, seed))):
        assert [acquired_size(scan, axis) for axis in (0, 1)] == [STORED, STORED]


def test_what_was_not_measured_stays_unknown_and_does_not_spread():
    stored, acquired = scanned(0, 32)
    stored[5, 40, 0] = np.nan
    assert np.argwhere(np.isnan(on_acquired_matrix(stored, acquired.shape))).tolist() == [[5, 10, 0]]
