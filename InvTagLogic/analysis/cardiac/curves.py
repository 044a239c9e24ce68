"""Polylines of (points, 2 or 3), open or closed."""

from __future__ import annotations

import numpy as np
from scipy import ndimage


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def facing(direction: np.ndarray, other: np.ndarray) -> np.ndarray:
    return direction if direction @ other >= 0 else -direction


def differences(curve: np.ndarray, closed: bool) -> np.ndarray:
    """Central differences along the first axis."""
    return (np.roll(curve, -1, 0) - np.roll(curve, 1, 0)) / 2 if closed else np.gradient(curve, axis=0)


def evenly_spaced(curve: np.ndarray, count: int, closed: bool) -> np.ndarray:
    corners = np.vstack([curve, curve[:1]]) if closed else curve
    lengths = np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())
    wanted = np.linspace(0, lengths[-1], count, endpoint=not closed)
    return np.stack([np.interp(wanted, lengths, coordinate) for coordinate in corners.T], -1)


def smoothed(values: np.ndarray, sigma: float, closed: bool) -> np.ndarray:
    """Along the first axis. What the Gaussian removes is smoothed and put back, so that a bend does not shrink."""
    reach = 0 if closed else min(round(4 * sigma), len(values) - 1)
    padded = np.pad(values, [(reach, reach)] + [(0, 0)] * (values.ndim - 1), "reflect", reflect_type="odd")
    mode = "wrap" if closed else "nearest"
    once = ndimage.gaussian_filter1d(padded, sigma, 0, mode=mode)
    return (once + ndimage.gaussian_filter1d(padded - once, sigma, 0, mode=mode))[reach : reach + len(values)]


def low_harmonics(values: np.ndarray, highest: int, weights: np.ndarray | None = None) -> np.ndarray:
    """The Fourier series of a closed curve, up to a harmonic, by weighted least squares."""
    angles = np.outer(np.linspace(0, 2 * np.pi, len(values), endpoint=False), np.arange(highest + 1))
    basis = np.hstack([np.cos(angles), np.sin(angles[:, 1:])])
    weighted = basis.T * (1 if weights is None else weights)
    return basis @ np.linalg.solve(weighted @ basis, weighted @ values)


def longest_run(flags: np.ndarray) -> np.ndarray:
    """The indices, in order, of the longest run of True around a circle."""
    order = np.roll(np.arange(len(flags)), -int(flags.argmin()))
    runs, count = ndimage.label(flags[order])
    return order[runs == 1 + np.bincount(runs)[1:].argmax()] if count else order[:0]
