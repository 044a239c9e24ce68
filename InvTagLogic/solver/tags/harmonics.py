"""The harmonic images of the tags (Osman et al. 1999), and the untagged image, in every frame.

A harmonic image is A exp(i n θ), with θ the phase that was printed on the tissue which is now at a place. Here its
carrier is taken out, which leaves A exp(-i n k·u) for a displacement u. The order n is 1, or 2 while the magnitude of
an inverting tag shows twice as many lines.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ...core.geometry import Grid, Volume
from ...physics.tags import Tag
from .network import BAND_WIDTH

INVERTING_DEPTH = 0.7
"""The magnitude of a deeper tag can be strongest at twice its frequency."""
TISSUE_AMPLITUDE = 0.2
"""Of the strongest tags in the first frame."""
Read = Callable[[int, int], np.ndarray]
"""The voxels of a series in a frame."""


@dataclass(frozen=True, eq=False)
class Harmonics:
    """Of one slice or one volume, on square pixels."""

    images: np.ndarray
    """(frames, tags, *pixels), complex."""
    orders: np.ndarray
    """(frames, tags)"""
    waves: np.ndarray
    """k: (tags, axes), in radians per pixel."""
    bends: np.ndarray
    """(tags, *pixels): by how much θ was printed off its plane wave."""
    noise: float
    """The amplitude that noise and anatomy give a band that holds no tags."""

    @property
    def period_px(self) -> float:
        """Of the lines that show in the last frame."""
        return float(2 * np.pi / np.mean(self.orders[-1] * np.linalg.norm(self.waves, axis=1)))


def resampled(scan: Volume, grid: Grid) -> np.ndarray:
    """By cubic splines. NaN stands for what the scan did not measure."""
    to_scan = np.linalg.inv(scan.grid.affine) @ grid.affine
    if scan.grid.matches(grid):
        return scan.voxels
    kept, wide = np.array(scan.grid.shape) > 1, np.array(grid.shape) > 1
    matrix, offset, shape = to_scan[:3, :3][kept][:, wide], to_scan[:3, 3][kept], np.array(grid.shape)[wide]
    at = np.tensordot(matrix, np.indices(shape.tolist()), 1) + offset.reshape(-1, *[1] * len(shape))
    voxels = scan.voxels.squeeze()
    coarser = np.linalg.norm(matrix, axis=1)
    smooth = ndimage.gaussian_filter(np.nan_to_num(voxels), 0.4 * np.sqrt(np.maximum(coarser**2 - 1, 0)))
    values = ndimage.map_coordinates(smooth, at, order=3, mode="nearest")
    is_measured = ndimage.map_coordinates(np.isfinite(voxels), at, order=0, mode="grid-constant")
    return np.where(is_measured, values, np.float32(np.nan)).reshape(grid.shape)


def wave_of(tag: Tag, grid: Grid) -> np.ndarray:
    """In radians per voxel."""
    return 2 * np.pi / tag.spacing_mm * tag.direction_lps @ grid.affine[:3, :3]


def band(spectrum: np.ndarray, wave: np.ndarray, share: float = BAND_WIDTH) -> np.ndarray:
    """The part of a spectrum around `wave`, scaled as the network's harmonics are."""
    width = share * np.linalg.norm(wave)
    near, mean = np.float32(4), np.float32(4 * np.exp(-0.5 / share**2))
    for steps, centre in zip(np.ix_(*(2 * np.pi * fft.fftfreq(n) for n in spectrum.shape)), wave, strict=True):
        near = near * np.exp(-(((steps - centre) / width) ** 2) / 2, dtype=np.float32)
        mean = mean * np.exp(-((steps / width) ** 2) / 2, dtype=np.float32)
    return spectrum * (near - mean)


def visible_order(image: np.ndarray, tags: Sequence[Tag], waves: np.ndarray) -> int:
    if max(tag.depth for tag in tags) <= INVERTING_DEPTH:
        return 1
    spectrum = fft.fftn(image)
    single, double = (sum(np.linalg.norm(band(spectrum, n * wave)) / n**0.5 for wave in waves) for n in (1, 2))
    return 2 if double > single else 1


def phases_of(tags: Sequence[Tag], grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Each tag's plane wave and its bend, in radians: (tags, i, j, k) twice."""
    positions_mm = grid.all_positions()
    planes, bends = [], []
    for tag in tags:
        per_mm = 2 * np.pi / tag.spacing_mm
        planes.append(per_mm * positions_mm @ tag.direction_lps + tag.phase_rad)
        bends.append(per_mm * tag.bend_mm.sample(positions_mm) if tag.bend_mm else np.zeros(grid.shape))
    return np.array(planes, np.float32), np.array(bends, np.float32)


def noise_of(frames: np.ndarray, wave: np.ndarray, first: np.ndarray, narrowing: float = 1.0) -> float:
    """In the band at `wave`, which holds no tags, and in the tissue that the `first` harmonic image shows.

    A narrower band keeps the tags beside it out, and is scaled to the usual width.
    """
    tissue = np.abs(first) > TISSUE_AMPLITUDE * np.percentile(np.abs(first), 99)
    chosen = frames[np.linspace(0, len(frames) - 1, 3).astype(int)]
    bands = (fft.ifftn(band(fft.fftn(frame), wave, BAND_WIDTH / narrowing)) for frame in chosen)
    levels = [np.abs(one[tissue]) * narrowing ** (one.ndim / 2) for one in bands]
    return min(float(np.median(level)) for level in levels) if tissue.any() else 1.0
