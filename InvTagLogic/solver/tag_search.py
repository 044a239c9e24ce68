"""Find the tags of a series from its spectrum: direction, spacing, phase, depth and bend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import fft, ndimage, optimize, signal
from skimage.restoration import unwrap_phase

from ..geometry import Grid, Volume
from ..physics.matrices import gaussian_matrix
from ..physics.resampling import between, positions_of, splines
from ..physics.separable import as_tensor
from ..physics.tags import Tag
from .smooth_field import SmoothFit

SPACING_RANGE_MM = (4.0, 26.0)
LEAST_PEAK = 0.025
"""Of the spectrum's centre. Tags of a 90° pulse give 0.5 before blur."""
LEAST_PROMINENCE = 3.0
PHASE_BINS = 48
LEAST_BEND_MM = 0.2
"""Anatomy that leaks into the tags' band looks like a bend of up to this RMS."""
CPU = torch.device("cpu")


@dataclass(frozen=True, eq=False)
class Peak:
    cycles_per_mm: np.ndarray
    height: float

    @property
    def period_mm(self) -> float:
        return float(1 / np.linalg.norm(self.cycles_per_mm))


def spectral_peaks(scan: Volume) -> list[Peak]:
    """The peaks that stand out from the anatomy's spectrum along their own ray, highest first."""
    voxels = scan.voxels
    for axis, n in enumerate(voxels.shape):
        voxels = voxels * np.expand_dims(
            signal.windows.tukey(n, 0.5, sym=False), [a for a in range(3) if a != axis]
        ).astype(np.float32)
    padded = [fft.next_fast_len(max(n, min(2 * n, 128))) if n > 1 else 1 for n in voxels.shape]
    spectrum = np.abs(fft.fftshift(fft.fftn(voxels, padded, workers=torch.get_num_threads())))
    centre = np.array(padded) // 2
    spectrum /= spectrum[tuple(centre)]
    to_cycles = scan.grid.axes / (np.array(padded) * scan.grid.spacing_mm)
    peaks = []
    for index in np.argwhere(spectrum > LEAST_PEAK):
        offset, height = index - centre, spectrum[tuple(index)]
        if tuple(offset) <= (0, 0, 0) or height < spectrum[tuple(slice(max(i - 2, 0), i + 3) for i in index)].max():
            continue
        ray = centre[:, None] + offset[:, None] * np.r_[np.linspace(0.55, 0.72, 8), np.linspace(1.28, 1.45, 8)]
        beside = ndimage.map_coordinates(spectrum, ray, order=1, mode="nearest")
        peak = Peak(to_cycles @ (offset + _vertex(spectrum, index)), float(height))
        if SPACING_RANGE_MM[0] / 2 < peak.period_mm < SPACING_RANGE_MM[1] and height > LEAST_PROMINENCE * beside.mean():
            peaks.append(peak)
    return sorted(peaks, key=lambda peak: -peak.height)


def _vertex(spectrum: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Where between the bins a peak lies, from a parabola along each axis."""
    shift = np.zeros(3)
    for axis in range(3):
        if 0 < index[axis] < spectrum.shape[axis] - 1:
            left, top, right = (
                np.log(spectrum[tuple(index + d * np.eye(3, dtype=int)[axis])] + 1e-9) for d in (-1, 0, 1)
            )
            shift[axis] = 0.5 * (left - right) / min(left - 2 * top + right, -1e-9)
    return shift


def find_tag(first: Volume, later: Sequence[Volume], hint_mm: float | None, seed: int) -> Tag | None:
    """The tag of a series' first frame, or None if it has none. `later` frames are read only if need be."""
    peaks = spectral_peaks(first)
    if hint_mm is not None:
        near = [peak for peak in peaks if any(abs(np.log(h * peak.period_mm / hint_mm)) < 0.2 for h in (1, 2))]
        peaks = near or peaks
    if not peaks:
        return None
    # The strongest peak gives the cleanest phase, but the magnitude of deep tags puts it at twice their frequency.
    strongest = peaks[0]
    harmonic = 2 if _has_half(strongest, peaks, later) else 1
    if harmonic * strongest.period_mm < SPACING_RANGE_MM[0]:
        return None
    return _fit_profile(first, _fit_phase(first, strongest.cycles_per_mm, harmonic), seed)


def _has_half(peak: Peak, peaks: list[Peak], later: Sequence[Volume]) -> bool:
    """Whether a peak at half the frequency shows, at once or when fading has lifted the tags' negative lobes."""

    def among(others: list[Peak], least_height: float) -> bool:
        return any(
            abs(other.period_mm / peak.period_mm - 2) < 0.25
            and abs(other.cycles_per_mm @ peak.cycles_per_mm) * other.period_mm * peak.period_mm > 0.7
            and other.height > least_height
            for other in others
        )

    # Only the magnitude of a wave about zero makes a second harmonic stronger than the first, and it is at most 1/3.
    if 2 * peak.period_mm > SPACING_RANGE_MM[1] or peak.height > 0.42:
        return False
    return among(peaks, peak.height / 4) or any(among(spectral_peaks(frame), 0.05) for frame in later)


def _demodulate(scan: Volume, angle: torch.Tensor, lattice: Grid, sigma_mm: float) -> np.ndarray:
    """The local complex amplitude of the scan at the phase `angle`."""
    voxels = as_tensor(scan.voxels, CPU)
    smooth = between(scan.grid, lattice, lambda at, n, axis: _window(at, n, sigma_mm / scan.grid.spacing_mm[axis]), CPU)
    return smooth(voxels * angle.cos()).numpy() - 1j * smooth(voxels * angle.sin()).numpy()


def _window(at: np.ndarray, size: int, sigma: float) -> np.ndarray:
    """A Gaussian window that fades out at the border, whose sharp edge would leak into the tags' band."""
    inside = np.minimum(np.arange(size) + 0.5, size - 0.5 - np.arange(size)) / max(2 * sigma, 0.5)
    return gaussian_matrix(at, size, max(sigma, 0.4)) * np.sin(np.pi / 2 * inside.clip(0, 1)) ** 2


def angle_on(tag: Tag, grid: Grid) -> torch.Tensor:
    """θ at every voxel of `grid`."""
    nodes = grid.covering(grid.spacing_mm.clip(6.0))
    return splines(nodes, grid, CPU)(tag.angle(positions_of(nodes, CPU)))


def _fit_phase(scan: Volume, cycles_per_mm: np.ndarray, harmonic: int) -> Tag:
    """Refine a peak into a plane wave and a smooth bend, from the local phase."""
    period_mm = float(1 / np.linalg.norm(cycles_per_mm))
    carrier = Tag(cycles_per_mm * period_mm, period_mm, 0.0, 0.5)
    lattice = scan.grid.covering(scan.grid.spacing_mm.clip(5.0))
    fit, positions = SmoothFit(lattice), lattice.all_positions()
    for attempt in range(3):
        amplitude = _demodulate(scan, angle_on(carrier, scan.grid), lattice, 0.6 * harmonic * period_mm)
        weight = np.abs(amplitude).clip(0, np.percentile(np.abs(amplitude), 90)) ** 2
        offset = np.angle(amplitude)
        if attempt == 0:
            faint = weight < 0.05 * weight.max()
            offset = unwrap_phase(np.ma.array(offset, mask=faint).squeeze(), rng=0).filled(0).reshape(weight.shape)
            offset, weight = offset - 2 * np.pi * np.rint(np.median(offset[~faint]) / (2 * np.pi)), weight * ~faint
        carrier = fit.tag(
            carrier.angle(as_tensor(np.moveaxis(positions, -1, 0), CPU)).numpy() + offset, weight, LEAST_BEND_MM
        )
    return replace(carrier, spacing_mm=harmonic * carrier.spacing_mm, phase_rad=carrier.phase_rad / harmonic)


def _fit_profile(scan: Volume, tag: Tag, seed: int) -> Tag:
    """Depth and phase, by differential evolution on the mean intensity at each phase of the tag."""
    bins = (
        (angle_on(tag, scan.grid) * (PHASE_BINS / (2 * np.pi))).round_().long().remainder_(PHASE_BINS).flatten().numpy()
    )
    counts = np.bincount(bins, minlength=PHASE_BINS)
    profile = np.bincount(bins, scan.voxels.ravel(), PHASE_BINS) / counts.clip(1)
    angles, harmonics = 2 * np.pi * np.arange(PHASE_BINS) / PHASE_BINS, np.arange(PHASE_BINS // 2 + 1)

    def misfit(candidates: np.ndarray) -> np.ndarray:
        depth, phase, sigma_mm = candidates[..., None]
        blur = np.exp(-2 * (np.pi * sigma_mm * harmonics / tag.spacing_mm) ** 2)
        shape = fft.irfft(fft.rfft(np.abs(depth * np.cos(angles + phase) + 1 - depth)) * blur)
        gain = (shape * profile) @ counts / (shape**2 @ counts)
        return (gain[..., None] * shape - profile) ** 2 @ counts

    bounds = [(0.1, 1.0), (-1.0, np.pi + 1.0), (0.0, 0.25 * tag.spacing_mm)]
    best = optimize.differential_evolution(
        misfit,
        bounds,
        popsize=30,
        tol=1e-4,
        seed=seed,
        polish=False,
        vectorized=True,
        updating="deferred",
        strategy="rand1bin",
    )
    depth, phase, _ = best.x
    # The phase of the peak is far more exact; the profile only says which of its two meanings holds.
    return replace(tag, depth=float(depth), phase_rad=tag.phase_rad + np.pi * np.rint(phase / np.pi))
