"""Find the matrix that a scan was acquired with, where the scanner stored a finer one by filling k-space with zeros.

Such voxels share their noise and blur with their neighbours. Sampled again on the acquired matrix, they have white
noise and a blur of their own size, as the forward model takes them to.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..physics.matrices import linear_matrix, spline_matrix

FEWEST_SAMPLES = 20
"""With fewer, the edge cannot be told from a ripple in the spectrum of the body's outline."""
LEAST_FILLING = 1.5
EDGE_RATIO = 10.0
"""At the edge of k-space the power falls so many times further than it did on the way there."""
STEEPEST_APPROACH = 4.0
"""A spectrum that is already falling by more than this is that of a blur, a plain body or the tags' peak."""


def acquired_size(magnitude: np.ndarray, axis: int) -> int:
    """The number of samples along an axis. Taking the magnitude leaves only a little power beyond their frequencies."""
    stored = magnitude.shape[axis]
    lines = np.nan_to_num(np.moveaxis(magnitude, axis, -1).reshape(-1, stored))
    power = np.square(np.abs(fft.rfft(lines)), dtype=float).mean(0) + 1e-30
    best, sharpest = stored, EDGE_RATIO
    for edge in range(FEWEST_SAMPLES // 2, int(stored / 2 / LEAST_FILLING) + 1):
        beyond, level = round(1.15 * edge) + 1, np.median(power[round(0.75 * edge) : edge])
        approach, fall = power[round(0.7 * edge) : beyond].max() / level, level / power[beyond:].max()
        # A Gaussian blur falls about as far from half the frequency to here as it does across the edge.
        is_blur = power[edge // 2 : edge].max() / level > min(fall / STEEPEST_APPROACH, STEEPEST_APPROACH**2)
        if not is_blur and approach < STEEPEST_APPROACH and fall / approach > sharpest:
            near = np.arange(round(0.85 * edge), beyond)
            steepest = near[np.argmax(np.sqrt(power[near - 1]) - np.sqrt(power[near + 1]))]
            best, sharpest = 2 * int(steepest), fall / approach
    return best if best >= FEWEST_SAMPLES else stored


def on_acquired_matrix(voxels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The first voxel stays in place. Nothing is averaged, so that the noise stays Rician."""
    for axis, (stored, size) in enumerate(zip(voxels.shape, shape, strict=True)):
        if size != stored:
            at, lines = np.arange(size) * stored / size, np.moveaxis(voxels, axis, -1)
            known = np.nan_to_num(lines)
            sampled = (known @ spline_matrix(at, stored).T.astype(np.float32)).clip(min(known.min(), 0))
            sampled[np.isnan(lines) @ linear_matrix(at, stored).T > 0] = np.nan
            voxels = np.moveaxis(sampled, -1, axis)
    return voxels
