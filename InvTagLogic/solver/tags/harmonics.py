"""The harmonic images of the tags (Osman et al. 1999), and the untagged image, in every frame.

A harmonic image is A exp(i n θ), with θ the phase that was printed on the tissue which is now at a place. Here its
carrier is taken out, which leaves A exp(-i n k·u) for a displacement u. The order n is 1, or 2 while the magnitude of
an inverting tag shows twice as many lines.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft, ndimage

from ...core.geometry import Grid, Volume
from ...physics.forward import SeriesModel
from ...physics.separable import as_tensor
from ...physics.tags import Tag
from .network import BAND_WIDTH, PERIODS_PX, TagNetwork, filtered

INVERTING_DEPTH = 0.7
"""The magnitude of a deeper tag can be strongest at twice its frequency."""
PADDING_PX = 8
RIPPLE_PERIODS = 0.12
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


def slice_grid(series: Sequence[SeriesModel], region: Grid, normal_lps: Sequence[float]) -> Grid:
    """The first series' pixels within `region`, with the slices along axis 2. They are made square, and of a size at
    which the network knows the tags."""
    grid, tags = series[0].grid, [tag for model in series for tag in model.tags]
    across = int(np.abs(np.asarray(normal_lps) @ grid.axes).argmax())
    order = [*(axis for axis in range(3) if axis != across), across]
    grid = Grid(tuple(grid.shape[axis] for axis in order), grid.affine[:, [*order, 3]])
    corners = grid.indices(region.corners_mm)
    first = np.rint(corners.min(0)).clip(0, np.array(grid.shape) - 1)
    shape = np.rint(corners.max(0)).clip(first, np.array(grid.shape) - 1) - first + 1
    grid = Grid.from_axes(tuple(shape), grid.axes, grid.spacing_mm, grid.positions(first))
    finest_mm = min(tag.spacing_mm / (1 + (tag.depth > INVERTING_DEPTH)) for tag in tags)
    widest_mm = max(tag.spacing_mm for tag in tags)
    pitch_mm = min(max(grid.spacing_mm[:2].min(), widest_mm / PERIODS_PX[1]), finest_mm / PERIODS_PX[0])
    if np.allclose(grid.spacing_mm[:2], pitch_mm, rtol=0.05):
        return grid
    return grid.covering(np.array([pitch_mm, pitch_mm, grid.spacing_mm[2]]))


def resampled(scan: Volume, grid: Grid) -> np.ndarray:
    """By cubic splines. NaN stands for what the scan did not measure."""
    to_scan = np.linalg.inv(scan.grid.affine) @ grid.affine
    if scan.grid.matches(grid):
        return scan.voxels
    kept, wide = np.array(scan.grid.shape) > 1, np.array(grid.shape) > 1
    matrix, offset, shape = to_scan[:3, :3][kept][:, wide], to_scan[:3, 3][kept], np.array(grid.shape)[wide]
    at = np.tensordot(matrix, np.indices(shape), 1) + offset.reshape(-1, *[1] * len(shape))
    voxels = scan.voxels.squeeze()
    coarser = np.linalg.norm(matrix, axis=1)
    smooth = ndimage.gaussian_filter(np.nan_to_num(voxels), 0.4 * np.sqrt(np.maximum(coarser**2 - 1, 0)))
    values = ndimage.map_coordinates(smooth, at, order=3, mode="nearest")
    is_measured = ndimage.map_coordinates(np.isfinite(voxels), at, order=0, mode="grid-constant")
    return np.where(is_measured, values, np.float32(np.nan)).reshape(grid.shape)


def wave_of(tag: Tag, grid: Grid) -> np.ndarray:
    """In radians per voxel."""
    return 2 * np.pi / tag.spacing_mm * tag.direction_lps @ grid.affine[:3, :3]


def band(spectrum: np.ndarray, wave: np.ndarray) -> np.ndarray:
    """The part of a spectrum around `wave`, scaled as the network's harmonics are."""
    width = BAND_WIDTH * np.linalg.norm(wave)
    near, mean = np.float32(4), np.float32(4 * np.exp(-0.5 / BAND_WIDTH**2))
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


def noise_of(frames: np.ndarray, wave: np.ndarray, first: np.ndarray) -> float:
    """In the band at `wave`, which holds no tags, and in the tissue that the `first` harmonic image shows."""
    tissue = np.abs(first) > TISSUE_AMPLITUDE * np.percentile(np.abs(first), 99)
    chosen = frames[np.linspace(0, len(frames) - 1, 3).astype(int)]
    levels = [np.abs(fft.ifftn(band(fft.fftn(frame), wave)))[tissue] for frame in chosen]
    return min(float(np.median(level)) for level in levels) if tissue.any() else 1.0


def demodulated(harmonics: np.ndarray, carriers: np.ndarray, wave: np.ndarray) -> np.ndarray:
    """Without the carriers, and without the ripple at their frequency that the network leaves."""
    slow = harmonics * (np.cos(carriers) - 1j * np.sin(carriers))
    return ndimage.gaussian_filter(slow, RIPPLE_PERIODS * 2 * np.pi / np.linalg.norm(wave), truncate=2.5, axes=(1, 2))


def separated(network: TagNetwork, image: np.ndarray, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The untagged image of a slice, and the harmonic image of each of its one or two tags."""
    device = next(network.parameters()).device
    after = [fft.next_fast_len(size + 2 * PADDING_PX) - size - PADDING_PX for size in image.shape]
    padded = as_tensor(np.pad(image, [(PADDING_PX, n) for n in after]), device)
    with torch.no_grad():
        found = network(filtered(padded[None], as_tensor(np.r_[waves, 0 * waves][None, :2], device)))
    parts = found[0, :, PADDING_PX : -after[0], PADDING_PX : -after[1]].cpu().numpy()
    return parts[0].clip(0), (parts[1::2] + 1j * parts[2::2])[: len(waves)]


class Slices:
    """The series of one plane or stack on one `grid`, each split by the network."""

    def __init__(
        self, read: Read, frame_count: int, series: Sequence[SeriesModel], grid: Grid, network: TagNetwork
    ) -> None:
        tags, ends = [tag for model in series for tag in model.tags], np.cumsum([len(model.tags) for model in series])
        self.grid, self.network = grid, network
        self.tags_of_series = [slice(end - len(model.tags), end) for model, end in zip(series, ends, strict=True)]
        self.carriers, bends = phases_of(tags, grid)
        scans = np.array(
            [[resampled(Volume(read(s, n), m.grid), grid) for n in range(frame_count)] for s, m in enumerate(series)]
        )
        self.scans = np.nan_to_num(scans)
        """(series, frames, i, j, k)"""
        self.untagged = np.empty_like(scans)
        """Likewise, and NaN where nothing was measured."""
        waves, middle = np.array([wave_of(tag, grid)[:2] for tag in tags], np.float32), grid.shape[2] // 2
        images = np.empty((grid.shape[2], frame_count, len(tags), *grid.shape[:2]), np.complex64)
        orders, noises = np.ones((frame_count, len(tags)), int), []
        for s, (model, own) in enumerate(zip(series, self.tags_of_series, strict=True)):
            for n, scan in enumerate(self.scans[s]):
                orders[n, own] = order = visible_order(scan[..., middle], model.tags, waves[own])
                for k in range(grid.shape[2]):
                    self.untagged[s, n, ..., k], found = separated(network, scan[..., k], order * waves[own])
                    images[k, n, own] = demodulated(found, order * self.carriers[own, ..., k], order * waves[own][0])
            turn = np.pi / 2 / len(model.tags)
            between = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) @ waves[own][0]
            noises.append(noise_of(self.scans[s, ..., middle], order * between, images[middle, 0, own][0]))
        self.untagged[np.isnan(scans) | (scans == 0).all(1, keepdims=True)] = np.nan
        self.harmonics = [
            Harmonics(images[k], orders, waves, bends[..., k], float(np.mean(noises))) for k in range(grid.shape[2])
        ]
