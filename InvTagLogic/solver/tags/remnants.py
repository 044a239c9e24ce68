"""Takes out of an untagged slice what is still locked to its tags.

Real tags differ from those that the network knows, and it leaves a few percent of them. That remnant follows the lines
wherever they have moved, and is as strong as they are, so it is regressed on the slice's own harmonic images.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from ...physics.matrices import gaussian_matrix, spline_matrix

WINDOW_PERIODS, ANATOMY_PERIODS, PHASE_PERIODS = 1.2, 0.5, 0.35
MOST_REMNANT = 0.1
"""Of the tags' amplitude. What looks like more is an edge of the anatomy."""
FAINT_TAGS = 0.15
"""Of the slice's strong tags. Fainter ones leave nothing to be seen."""


class Window:
    """A Gaussian of slices of one shape. It goes by way of a coarse lattice, which makes it cheap."""

    def __init__(self, shape: tuple[int, ...], sigma_px: float) -> None:
        step = max(sigma_px, 1)
        coarse = [np.arange(np.ceil((size - 1) / step) + 1) * step for size in shape]
        self._down = [gaussian_matrix(at, n, sigma_px).astype(np.float32) for at, n in zip(coarse, shape, strict=True)]
        self._up = [
            spline_matrix(np.arange(n) / step, len(at)).astype(np.float32) for at, n in zip(coarse, shape, strict=True)
        ]

    def __call__(self, images: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(images):
            return self(np.ascontiguousarray(images.real)) + 1j * self(np.ascontiguousarray(images.imag))
        return self._up[0] @ (self._down[0] @ images @ self._down[1].T) @ self._up[1].T


def without_remnants(untagged: np.ndarray, harmonics: np.ndarray, carriers: np.ndarray, period_px: float) -> np.ndarray:
    """Of (frames, i, j) images, with their (frames, tags, i, j) demodulated harmonics and (tags, i, j) carriers."""
    window, anatomy, phase = (
        Window(untagged.shape[1:], periods * period_px) for periods in (WINDOW_PERIODS, ANATOMY_PERIODS, PHASE_PERIODS)
    )
    orders = [n for n in product(range(-2, 3), repeat=len(carriers)) if n > (0,) * len(carriers)]
    carriers, cleaned = np.cos(carriers) + 1j * np.sin(carriers), []
    for image, own in zip(untagged, harmonics, strict=True):
        slow = phase(own)
        amplitude, tags = np.abs(slow).mean(0), slow / (np.abs(slow) + 1e-12) * carriers
        powers = [{0: 1, 1: tag, 2: tag * tag, -1: tag.conj(), -2: (tag * tag).conj()} for tag in tags]
        energy = window(amplitude**2) + (FAINT_TAGS * np.percentile(amplitude[::4, ::4], 95)) ** 2 + 1e-12
        detail = image - anatomy(image)
        kept = image - detail
        for order in orders:
            wave = amplitude
            for power, n in zip(powers, order, strict=True):
                wave = wave * power[n]
            # A wave that the pixels alias to a low frequency is not in the detail, and so takes nothing.
            share = 2 * window(detail * wave.conj()) / energy
            detail = detail - (share * wave).real / np.maximum(np.abs(share) / MOST_REMNANT, 1)
        cleaned.append((kept + detail).clip(0))
    return np.array(cleaned)
