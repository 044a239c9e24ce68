"""The harmonic and untagged images of slices, by the network."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from scipy import fft, ndimage

from ...core.geometry import Grid, Volume
from ...physics.forward import SeriesModel
from ...physics.matrices import spline_matrix
from ...physics.separable import as_tensor
from .harmonics import INVERTING_DEPTH, Harmonics, Read, noise_of, phases_of, resampled, visible_order, wave_of
from .network import PERIODS_PX, TagNetwork, filtered
from .remnants import without_remnants

PADDING_PX = 8
RIPPLE_PERIODS = 0.12
ALIGNING_PERIODS, WEIGHT_PERIODS, ALIGNING_STEPS, RIM_PX = 0.2, 0.4, 12, 11
OUTLYING = 0.04
"""Of the brightness. A larger difference between two series is mostly displaced fat."""
CLEARLY_BETTER = 0.9


def slice_grid(series: Sequence[SeriesModel], region: Grid, normal_lps: Sequence[float]) -> Grid:
    """The first series' pixels within `region`, with the slices along axis 2. They are made square, and of a size at
    which the network knows the tags."""
    grid, tags = series[0].grid, [tag for model in series for tag in model.tags]
    across = int(np.abs(np.asarray(normal_lps) @ grid.axes).argmax())
    order = [*(axis for axis in range(3) if axis != across), across]
    grid = Grid(tuple(grid.shape[axis] for axis in order), grid.affine[:, [*order, 3]])
    corners = grid.indices(region.corners_mm)
    first = np.floor(corners.min(0) + 0.1).clip(0, np.array(grid.shape) - 1)
    shape = np.ceil(corners.max(0) - 0.1).clip(first, np.array(grid.shape) - 1) - first + 1
    grid = Grid.from_axes(tuple(shape), grid.axes, grid.spacing_mm, grid.positions(first))
    finest_mm = min(tag.spacing_mm / (1 + (tag.depth > INVERTING_DEPTH)) for tag in tags)
    widest_mm = max(tag.spacing_mm for tag in tags)
    pitch_mm = min(max(grid.spacing_mm[:2].min(), widest_mm / PERIODS_PX[1]), finest_mm / PERIODS_PX[0])
    if np.allclose(grid.spacing_mm[:2], pitch_mm, rtol=0.05):
        return grid
    return grid.covering(np.array([pitch_mm, pitch_mm, grid.spacing_mm[2]]))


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


def offset_px(moving: np.ndarray, fixed: np.ndarray, weight: np.ndarray, sigma_px: float) -> np.ndarray:
    """The shift that lays (n, i, j) images on others where they have `weight` (Lucas and Kanade 1981).

    It is zero unless it fits clearly better: even tissue has no edges to go by.
    """
    moving, fixed = (ndimage.gaussian_filter(one, sigma_px, axes=(1, 2)) for one in (moving, fixed))
    at = np.nonzero(weight > weight.max() / 20)
    if not at[0].size:
        return np.zeros(2)
    design, weight = np.stack([one[at] for one in (*np.gradient(fixed, axis=(1, 2)), fixed)], -1), weight[at]
    scale = OUTLYING * np.average(fixed[at], weights=weight) + 1e-9
    shift, gain, misfits = np.zeros(2), moving[at] @ weight / (fixed[at] @ weight + 1e-9), []
    for _ in range(ALIGNING_STEPS):
        there = ndimage.map_coordinates(moving, at - np.r_[0, shift][:, None], order=1, mode="nearest")
        difference = there / (gain + 1e-9) - fixed[at]
        spread = 1 + (difference / scale) ** 2  # Cauchy's loss
        weighted = design.T * (weight / spread)
        step = np.linalg.lstsq(weighted @ design, weighted @ difference, rcond=1e-6)[0]
        misfits.append(weight @ np.log(spread))
        shift, gain = shift + step[:2], gain * (1 + step[2])
    return shift * (misfits[-1] < CLEARLY_BETTER * misfits[0])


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
            noises.append(noise_of(self.scans[s, ..., middle], order * between, images[middle, 0, own][0], 2))
        self.untagged[np.isnan(scans) | (scans == 0).all(1, keepdims=True)] = np.nan
        self.harmonics = [
            Harmonics(images[k], orders, waves, bends[..., k], float(np.mean(noises))) for k in range(grid.shape[2])
        ]

    def align(self, s: int) -> np.ndarray:
        """Lays series `s` on the first, and returns the shift in LPS mm.

        It goes by the tissue that moves, since a breath-hold displaces a heart more than its chest, and by tissue
        that keeps its tags, since fat is displaced along each series' readout.
        """
        own, count, k = self.tags_of_series[s], self.scans.shape[1], len(self.harmonics) // 2
        frames, middle = np.unique(np.linspace(count // 4, count // 2, 3, dtype=int)), self.harmonics[k]
        later, first = middle.images[frames], middle.images[0]
        has_moved = (abs(later) * (1 - np.cos(np.angle(later * first.conj())))).mean(1)
        moving, fixed = (self.untagged[one, ..., k][frames] for one in (s, 0))
        is_inner = ndimage.minimum_filter(np.isfinite(moving + fixed), RIM_PX, mode="constant", axes=(1, 2))
        weight = is_inner * ndimage.gaussian_filter(has_moved, WEIGHT_PERIODS * middle.period_px, axes=(1, 2))
        shift = offset_px(np.nan_to_num(moving), np.nan_to_num(fixed), weight, ALIGNING_PERIODS * middle.period_px)
        for images in (self.scans[s], self.untagged[s]):
            is_blank = np.isnan(images)
            images[:] = np.where(
                is_blank, np.nan, _shifted(np.nan_to_num(images).swapaxes(1, 3), shift[::-1]).swapaxes(1, 3)
            )
        for harmonics in self.harmonics:
            harmonics.images[:, own] = _shifted(harmonics.images[:, own], shift)
        self.carriers[own] -= (middle.waves[own] @ shift)[:, None, None, None]
        return self.grid.affine[:3, :2] @ shift

    def clean(self) -> None:
        """Takes the last of the tags out of `untagged`."""
        for (s, own), (k, harmonics) in product(enumerate(self.tags_of_series), enumerate(self.harmonics)):
            for order in np.unique(harmonics.orders[:, own]):
                frames = np.flatnonzero(harmonics.orders[:, own.start] == order)
                images, period_px = (
                    self.untagged[s, frames, ..., k],
                    2 * np.pi / np.linalg.norm(order * harmonics.waves[own.start]),
                )
                cleaned = without_remnants(
                    np.nan_to_num(images),
                    harmonics.images[frames, own],
                    order * self.carriers[own, ..., k],
                    float(period_px),
                )
                self.untagged[s, frames, ..., k] = np.where(np.isnan(images), np.nan, cleaned)


def _shifted(images: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Along the last two axes, by cubic splines."""
    rows, columns = (
        spline_matrix((np.arange(n) - by).clip(0, n - 1), n).astype(np.float32)
        for n, by in zip(images.shape[-2:], shift, strict=True)
    )
    return rows @ images @ columns.T
