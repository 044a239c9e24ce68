"""From a peak of the spectrum to a tag: its exact wave and bend from the local phase, then its profile."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from itertools import count
from math import gcd

import numpy as np
import torch
from scipy import fft, optimize
from skimage.restoration import unwrap_phase

from ...core.geometry import Grid, Volume
from ...physics.matrices import gaussian_matrix
from ...physics.resampling import between, positions_of, splines
from ...physics.separable import as_tensor
from ...physics.tags import Tag, spamm_polynomial
from .bend import SmoothFit

PHASE_BINS, HARMONICS = 48, 5
LEAST_BEND_MM = 0.2
"""Anatomy that leaks into the tags' band looks like a bend of up to this RMS."""
ORDERS = (1, 2, 3, 4, 6)
DEPTHS = np.linspace(0.1, 1.0, 91)
GOOD_ENOUGH = 0.012
"""The RMS misfit of a profile, as a share of its mean, that the anatomy alone can cause."""
MOST_PROFILE_VOXELS = 3_000_000
CPU = torch.device("cpu")


def masked_unwrap(phase: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The phase unwrapped within `mask` (Herráez et al., 2002), and zero outside it."""
    return unwrap_phase(np.ma.array(phase, mask=~mask).squeeze(), rng=0).filled(0).reshape(phase.shape)


def _demodulate(scan: Volume, tag: Tag, lattice: Grid, sigma_mm: float) -> np.ndarray:
    """The local complex amplitude of the scan at the tag's phase."""
    voxels, grid = as_tensor(scan.voxels, CPU), scan.grid
    smooth = between(grid, lattice, lambda at, n, axis: _window(at, n, sigma_mm / grid.spacing_mm[axis]), CPU)
    if tag.bend_mm is not None:
        angle = _angle_on(tag, grid)
        cosine, sine = (smooth(wave(angle).mul_(voxels)).numpy() for wave in (torch.cos, torch.sin))
        return cosine - 1j * sine
    # A plane wave is a product of one along each axis, which goes into that axis' matrix.
    wave = 2 * np.pi / tag.spacing_mm * tag.direction_lps
    steps = wave @ grid.affine[:3, :3]
    i, j, k = (m * np.exp(-1j * step * np.arange(m.shape[1])) for m, step in zip(smooth.matrices, steps, strict=True))
    real, imaginary = np.split(np.tensordot(np.r_[i.real, i.imag].astype(np.float32), voxels.numpy(), 1), 2)
    amplitude = j.astype(np.complex64) @ (real + 1j * imaginary) @ k.T.astype(np.complex64)
    return amplitude * np.exp(-1j * (wave @ grid.origin_mm + tag.phase_rad))


def _window(at: np.ndarray, size: int, sigma: float) -> np.ndarray:
    """A Gaussian window that fades out at the border, whose sharp edge would leak into the tags' band."""
    inside = np.minimum(np.arange(size) + 0.5, size - 0.5 - np.arange(size)) / max(2 * sigma, 0.5)
    return gaussian_matrix(at, size, max(sigma, 0.4)) * np.sin(np.pi / 2 * inside.clip(0, 1)) ** 2


def _angle_on(tag: Tag, grid: Grid) -> torch.Tensor:
    """θ at every voxel of `grid`."""
    nodes = grid.covering(grid.spacing_mm.clip(6.0))
    return splines(nodes, grid, CPU)(tag.angle(positions_of(nodes, CPU)))


def fit_phase(scan: Volume, cycles_per_mm: np.ndarray, harmonic: int) -> Tag:
    """Refine a peak into a plane wave and a smooth bend, from the local phase."""
    period_mm = float(1 / np.linalg.norm(cycles_per_mm))
    carrier = Tag(cycles_per_mm * period_mm, period_mm, 0.0, 0.5)
    lattice = scan.grid.covering(scan.grid.spacing_mm.clip(5.0))
    fit, positions = SmoothFit(lattice), lattice.all_positions()
    weight = np.ones(lattice.shape)
    for attempt in range(7):
        if attempt == 3:
            # A strong bend stands clear of the anatomy, and is worth following more closely.
            if (
                carrier.bend_mm is None
                or np.average(carrier.bend_mm.voxels**2, weights=weight) < (2 * LEAST_BEND_MM) ** 2
            ):
                break
            fit = SmoothFit(lattice, fine=True)
        amplitude = _demodulate(scan, carrier, lattice, 0.6 * harmonic * period_mm)
        weight = np.abs(amplitude).clip(0, np.percentile(np.abs(amplitude), 90)) ** 2
        offset = np.angle(amplitude)
        if attempt == 0:
            faint = weight < 0.05 * weight.max()
            offset = masked_unwrap(offset, ~faint)
            offset, weight = offset - 2 * np.pi * np.rint(np.median(offset[~faint]) / (2 * np.pi)), weight * ~faint
        carrier = fit.tag(
            carrier.angle(as_tensor(np.moveaxis(positions, -1, 0), CPU)).numpy() + offset, weight, LEAST_BEND_MM
        )
    return replace(carrier, spacing_mm=harmonic * carrier.spacing_mm, phase_rad=carrier.phase_rad / harmonic)


def fit_profile(scan: Volume, tag: Tag, seed: int) -> tuple[Tag, float]:
    """Depth, order, phase and the blur across the lines in mm, by differential evolution on the tag's mean profile."""
    # A stride that divides no side falls on every phase of the tag, whichever way it runs.
    stride = next(n for n in count(7) if all(gcd(n, size) == 1 for size in scan.grid.shape))
    sample = slice(None, None, stride if scan.voxels.size > MOST_PROFILE_VOXELS else 1)
    steps = (_angle_on(tag, scan.grid).flatten()[sample] * (PHASE_BINS / (2 * np.pi))).round_()
    bins, voxels = steps.long().remainder_(PHASE_BINS).numpy(), scan.voxels.ravel()[sample]
    counts = np.bincount(bins, minlength=PHASE_BINS)
    # In a slice, each bin holds a few whole lines and so their anatomy. The first harmonics average over them.
    angles = np.outer(np.arange(PHASE_BINS) * (2 * np.pi / PHASE_BINS), np.arange(1, HARMONICS + 1))
    waves, root = np.c_[np.ones(PHASE_BINS), np.cos(angles), np.sin(angles)], np.sqrt(counts)
    sums = np.bincount(bins, voxels, PHASE_BINS)
    profile = waves @ np.linalg.lstsq(waves * root[:, None], sums / root.clip(1), rcond=1e-3)[0]
    shares = counts / counts.sum()
    best, least, blur_mm = tag, np.inf, 0.0
    for order in ORDERS:
        found = optimize.differential_evolution(
            _profile_misfit,
            [(DEPTHS[0], DEPTHS[-1]), (-1.0, np.pi + 1.0), (0.0, 0.25)],
            (_polynomials(order), profile / (profile @ shares), shares),
            "rand1bin",
            maxiter=150,
            popsize=15,
            tol=3e-3,
            seed=seed,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
        if found.fun < least / 3:
            # The phase of the peak is far more exact; the profile only says which of its two meanings holds.
            phase_rad = tag.phase_rad + np.pi * float(np.rint(found.x[1] / np.pi))
            best, least = replace(tag, depth=float(found.x[0]), phase_rad=phase_rad, order=order), found.fun
            blur_mm = float(found.x[2] * tag.spacing_mm)
        if least < GOOD_ENOUGH**2:
            break
    return best, blur_mm


@cache
def _polynomials(order: int) -> np.ndarray:
    return np.array([spamm_polynomial(depth, order) for depth in DEPTHS])


def _profile_misfit(
    candidates: np.ndarray, polynomials: np.ndarray, profile: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """For candidates of depth, phase and blur in periods."""
    depth, phase, sigma = candidates[..., None]
    angles = np.linspace(0, 2 * np.pi, 4 * PHASE_BINS, endpoint=False)
    cosine = np.c_[np.cos(phase), -np.sin(phase)] @ np.stack([np.cos(angles), np.sin(angles)])
    shape = np.zeros_like(cosine)
    for column in polynomials.T[::-1]:
        shape = shape * cosine + np.interp(depth, DEPTHS, column)
    harmonics = np.arange(HARMONICS + 1)
    shape = fft.irfft(
        fft.rfft(np.abs(shape))[..., harmonics] * np.exp(-2 * (np.pi * sigma * harmonics) ** 2), PHASE_BINS
    )
    gain = (shape * profile) @ shares / (shape**2 @ shares)
    return (gain[..., None] * shape - profile) ** 2 @ shares
