"""The tags of a slice as a few waves, each with a local phase and strength."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ...core.geometry import Grid
from ...physics.forward import SeriesView
from ...physics.resampling import window
from ...physics.separable import as_tensor
from ...physics.slabs import in_threads
from ...physics.tags import Fading, Tag, tag_pattern

WINDOW_PERIODS, SHARPENING_PERIODS = 0.3, 0.6
COHERENCE_THRESHOLD = 0.2
"""A wave's energy over all other fine detail, as noise and edges reach it."""
MOST_COHERENCE = 2.0
"""So that bright fat does not outvote the wall that slides along it."""
WEAKEST_WAVE, LEADING_WAVE = 0.3, 0.6
"""Shares of the main waves' amplitude."""


def in_plane(grid: Grid, normal: Sequence[float] | None, length_mm: float) -> np.ndarray:
    """A length in voxels along each axis, or 0 across the slices."""
    return length_mm / grid.spacing_mm * (abs(np.array(normal) @ grid.axes) < 0.5)


def fine_detail(image: Tensor, period: np.ndarray) -> Tensor:
    """What a median over one period, in voxels, takes away: the tags and not the edges, which a filter would."""
    sides = 2 * np.rint(period / 2).astype(int) + 1
    return image - as_tensor(_median_filtered(image.cpu().numpy(), sides), image.device)


def _median_filtered(voxels: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """As scipy's `median_filter`, which is half as fast and keeps to one thread."""
    windows = sliding_window_view(np.pad(voxels, [(side // 2,) * 2 for side in sides], "symmetric"), tuple(sides))
    middle, medians = int(sides.prod()) // 2, np.empty_like(voxels)

    def fill(row: int) -> None:
        medians[row] = np.partition(windows[row].reshape(*voxels.shape[1:], -1), middle)[..., middle]

    list(in_threads(fill, range(len(voxels))))
    return medians


def _strongest(orders: np.ndarray, strengths: np.ndarray, share: float) -> list[int]:
    """The bar is set by the strongest wave that crosses the first, so that a grid never loses a direction."""
    ranked = np.argsort(-strengths, kind="stable").tolist()
    crossing = next((w for w in ranked if np.linalg.matrix_rank(orders[[ranked[0], w]]) > 1), ranked[0])
    return [w for w in ranked if strengths[w] > share * strengths[crossing]]


@dataclass(frozen=True, eq=False)
class Waves:
    """Wave w is amplitudes[w] cos(orders[w] · θ), for the angles θ of a series' tags. The strongest comes first."""

    orders: np.ndarray
    amplitudes: np.ndarray

    @staticmethod
    def of(tags: Sequence[Tag], fading: Fading, samples: Grid) -> Waves:
        """Those that show in the magnitude. A deep tag shows at twice its frequency, and a deep grid diagonally."""
        turn = torch.linspace(0, 2 * np.pi, 33, device="cpu")[:-1]
        angles = torch.stack(torch.meshgrid(*[turn] * len(tags), indexing="ij"))
        spectrum = np.fft.fftn(fading(tag_pattern(tags, angles)).abs().numpy(), norm="forward").real
        orders = np.array([n for n in product(range(-2, 3), repeat=len(tags)) if n > (0,) * len(tags)])
        per_voxel = orders @ [tag.direction_lps / tag.spacing_mm for tag in tags] @ samples.axes * samples.spacing_mm
        resolved = (np.abs(per_voxel).max(1) < 0.4) | (np.abs(orders).sum(1) == 1)
        # Tags that have faded to nothing still lie where they did.
        amplitudes = spectrum[tuple(orders.T)] * resolved + 1e-6 * (np.abs(orders).sum(1) == 1)
        kept = _strongest(orders, abs(amplitudes), WEAKEST_WAVE)
        return Waves(orders[kept], amplitudes[kept])

    def leading(self) -> Waves:
        """Those to lock on. The weaker ones are also finer, and would slip sooner."""
        kept = _strongest(self.orders, abs(self.amplitudes) / np.square(self.orders).sum(1), LEADING_WAVE)
        return Waves(self.orders[kept], self.amplitudes[kept])

    def combined(self, per_tag: Tensor) -> Tensor:
        """From each tag's angle, or its slope, to each wave's."""
        return torch.tensordot(as_tensor(self.orders, per_tag.device), per_tag, 1)

    def carriers(self, angles: Tensor) -> Tensor:
        """(2, waves, i, j, k): each wave where the tags have these angles, and its slope by its own phase."""
        phases = self.combined(angles)
        signs = as_tensor(np.sign(self.amplitudes), angles.device)[:, None, None, None]
        return torch.stack([phases.cos(), -phases.sin()]) * signs


@dataclass(frozen=True, eq=False)
class Reading:
    """(waves, i, j, k) each."""

    lead: Tensor
    """Of the scan's wave over the carrier, in radians."""
    clarity: Tensor
    strength: Tensor
    """Half the amplitude of the part that is in step with the carrier."""


class TaggedSlices:
    """One series in one frame."""

    def __init__(self, view: SeriesView, scan: Tensor, normal: Sequence[float] | None) -> None:
        self.period = in_plane(view.samples, normal, view.model.tags[0].spacing_mm)
        self.scan, self.smooth = scan, window(WINDOW_PERIODS * self.period, scan)
        self.detail, self._floor = fine_detail(scan, self.period), view.model.noise**2 + 1e-5

    def read(self, carriers: Tensor) -> Reading:
        # So narrow a window lets the waves into each other, unless what is known of them is taken out first.
        known = self.smooth(self.smooth(carriers[0] * self.detail)).clamp_(min=0)
        along, across = parts = self.smooth(carriers * (self.detail - 2 * (known * carriers[0]).sum(0)))
        along += self.smooth(known)
        energy = 2 * parts.square().sum(0)
        other = self.smooth((self.smooth(self.detail.square()) - energy.sum(0)).clamp(min=0)) + self._floor
        clarity = (energy / other).clamp(min=1e-3)
        trusted = clarity.clamp(max=MOST_COHERENCE) / (1 + (COHERENCE_THRESHOLD / clarity) ** 4)
        return Reading(torch.atan2(across, along), trusted, along)

    def sharpen(self, carriers: Tensor) -> None:
        """Tell the anatomy from the tags again, now that they are known. Less of its edges then passes for tags."""
        tags = 2 * (self.smooth(self.read(carriers).strength).clamp_(min=0) * carriers[0]).sum(0)
        self.detail = tags + fine_detail(self.scan - tags, SHARPENING_PERIODS * self.period)
