"""The data term of the tags' whole pattern, with its higher harmonics, in frames that are warped to the reference.

    gₜ(X + u(X)) = b(X) + m(X) q(θ₀(X) + k·(u - true u))

The anatomy b is what a median leaves: unlike a filter, that keeps edges out of the tags. Sharp lines and a grid's
crossings place a tag more finely than its first harmonic does, which counts in a wall that holds only two of them.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ....motion.lattice import sampled
from ...tags.slices import Slices
from .phase import PhaseTerm
from .settings import NODES_PER_PERIOD

HARMONICS = {1: [(1,), (2,)], 2: [(1, 0), (0, 1), (1, 1), (1, -1), (2, 0), (0, 2)]}
"""Of lines and of a grid."""
SAMPLES_PER_NODE = 2
LEAD_PERIODS, AMPLITUDE_PERIODS, ENERGY_PERIODS = 0.16, 0.3, 0.4
OVERRELAXATION = 1.2
"""The median takes up a part of each lead."""
SHARED = 0.8
"""How far the residual of the other series is taken for anatomy. The rest is their noise."""
FAINT_ENERGY = 0.04
"""Of that of strong tags. It damps the steps of fainter ones."""


def _median_of_five(images: np.ndarray, axis: int) -> np.ndarray:
    padded = np.moveaxis(np.pad(images, [(2 * (a == axis),) * 2 for a in range(images.ndim)], "edge"), axis, 0)
    a, b, c, d, e = (padded[n : len(padded) - 4 + n] for n in range(5))
    one, other = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.moveaxis(e.clip(np.minimum(one, other), np.maximum(one, other)), 0, axis)


def _median(images: np.ndarray) -> np.ndarray:
    """Over about one period of (frames, i, j). The separable median is twenty times as fast as the true one."""
    return (_median_of_five(_median_of_five(images, 1), 2) + _median_of_five(_median_of_five(images, 2), 1)) / 2


def _window(images: np.ndarray, periods: float) -> np.ndarray:
    return ndimage.gaussian_filter(images, periods * SAMPLES_PER_NODE * NODES_PER_PERIOD, truncate=2.5, axes=(1, 2))


class _Fit:
    """Of b, m and q to one series' warped frames, where its tags were printed with some `angles`."""

    def __init__(self, warped: np.ndarray, weight: np.ndarray, angles: np.ndarray) -> None:
        self._orders = np.array(HARMONICS[len(angles)], np.float32)
        angles = np.tensordot(self._orders, angles, 1)
        cosines, self._sines = np.cos(angles), np.sin(angles)
        # The profile is each frame's own mean, since it changes as the tags fade.
        profile = np.tensordot((warped - _window(warped, 0.5)) * weight, cosines, ((1, 2), (1, 2)))
        self._profile = profile / (np.sqrt(np.square(profile).sum(1, keepdims=True) / self._orders.shape[1]) + 1e-9)
        pattern, anatomy = np.tensordot(self._profile, cosines, 1), _median(warped)
        energy = _window(pattern**2, AMPLITUDE_PERIODS) + 1e-6
        for _ in range(2):
            self._amplitude = (_window((warped - anatomy) * pattern, AMPLITUDE_PERIODS) / energy).clip(0)
            anatomy = _median(warped - self._amplitude * pattern)
        self.residual = warped - anatomy - self._amplitude * pattern

    def leads(self, residual: np.ndarray, strong: np.ndarray) -> list[np.ndarray]:
        """For each tag, k·(u - true u), by a Gauss-Newton step in a window. `strong` tags have that amplitude."""
        leads = []
        for order in self._orders.T:
            # Anatomy is strongest at low frequencies, so each harmonic counts by its frequency squared.
            slope, whitened = (
                self._amplitude * np.tensordot(-self._profile * order * counts, self._sines, 1)
                for counts in (1, np.square(self._orders).sum(1))
            )
            energy = _window(slope * whitened, ENERGY_PERIODS).clip(0) + FAINT_ENERGY * strong**2
            leads.append((_window(residual * whitened, LEAD_PERIODS) / energy).clip(-1, 1) * OVERRELAXATION)
        return leads


class PatternTerm:
    """Of the frames after the first, at a `box` of the nodes of slice `k`."""

    def __init__(self, term: PhaseTerm, slices: Slices, k: int, box: tuple[slice, ...]) -> None:
        self._term, self._tags = term, slices.tags_of_series
        shape = [SAMPLES_PER_NODE * (part.stop - part.start - 1) + 1 for part in box]
        self._nodes = np.indices(shape, np.float32) / SAMPLES_PER_NODE
        self._pixels = (self._nodes + np.array([[[part.start]] for part in box], np.float32)) * term.pitch_px
        self._angles = sampled(slices.carriers[..., k], self._pixels) + sampled(term.printed[:, *box], self._nodes)
        scans, blur = slices.scans[:, 1:, ..., k], 0.4 * np.sqrt(max((term.pitch_px / SAMPLES_PER_NODE) ** 2 - 1, 0))
        self._splines = ndimage.gaussian_filter(scans, blur, axes=(2, 3))
        for axis in (2, 3):
            ndimage.spline_filter1d(self._splines, 3, axis, self._splines, "nearest")

    def errors(self, displacement: np.ndarray, presence: np.ndarray) -> np.ndarray:
        """u - true u, for (frames, axes, i, j) displacements that are within a fraction of a period already."""
        places = [self._pixels + self._term.pitch_px * sampled(one, self._nodes) for one in displacement]
        weight, fits = sampled(presence[None], self._nodes) ** 2, []
        for splines, own in zip(self._splines, self._tags, strict=True):
            pairs = zip(splines, places, strict=True)
            warped = np.array([ndimage.map_coordinates(one, at, prefilter=False, mode="nearest") for one, at in pairs])
            fits.append(_Fit(warped, weight, self._angles[own]))
        # Anatomy that is finer than the median is in the residual of every series, and a series' own tags are not.
        total, leads = sum(fit.residual for fit in fits), []
        for fit, own in zip(fits, self._tags, strict=True):
            others = SHARED * (total - fit.residual) / max(len(fits) - 1, 1)
            leads += fit.leads(fit.residual - others, self._term.levels[1:, own].mean(1)[:, None, None])
        at_nodes = np.array(leads)[..., ::SAMPLES_PER_NODE, ::SAMPLES_PER_NODE]
        return np.tensordot(np.linalg.pinv(self._term.waves), at_nodes, 1).swapaxes(0, 1)
