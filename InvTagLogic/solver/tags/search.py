"""Find the tags of a series among the peaks of its spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from scipy import fft, ndimage

from ...core.geometry import Volume
from ...core.lazy import LazySequence
from ...physics.tags import Tag
from .fit import fit_phase, fit_profile

SPACING_RANGE_MM = (4.0, 26.0)
LEAST_PEAK = 0.025
"""Of the spectrum's centre. Tags of a 90° pulse give 0.5 before blur."""
LEAST_PROMINENCE = 3.0
"""Of a peak over the spectrum on either side of it."""
HIGHEST_HARMONIC = 0.42
"""Only the magnitude of a wave about zero makes a second harmonic stronger than the first, and it is about 1/3."""
SEARCH_MM = 128.0


@dataclass(frozen=True, eq=False)
class Peak:
    cycles_per_mm: np.ndarray
    height: float

    @property
    def period_mm(self) -> float:
        return float(1 / np.linalg.norm(self.cycles_per_mm))

    def cosine(self, other: Peak) -> float:
        return float(self.cycles_per_mm @ other.cycles_per_mm) * self.period_mm * other.period_mm


def spectral_peaks(scan: Volume) -> list[Peak]:
    """The peaks that stand out from the anatomy's spectrum along their own ray, highest first."""
    voxels = _middle(scan)
    for axis, n in enumerate(voxels.shape):
        voxels = voxels * np.expand_dims(_tapered(n), [a for a in range(3) if a != axis])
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


def _tapered(size: int) -> np.ndarray:
    """A Tukey window. Importing scipy.signal for it would add a second to every run."""
    from_edge = np.minimum(np.arange(size), size - np.arange(size)) / size if size > 1 else np.ones(1)
    return np.sin(np.pi / 2 * np.minimum(4 * from_edge, 1), dtype=np.float32) ** 2


def _middle(scan: Volume) -> np.ndarray:
    """The block around the centre of mass. It shows the peaks well enough, and the phase makes them exact."""
    sparse = scan.voxels[::4, ::4, ::4].clip(0)
    shape, size = np.array(scan.grid.shape), np.ceil(SEARCH_MM / scan.grid.spacing_mm).astype(int)
    centre = 4 * np.array(ndimage.center_of_mass(sparse)) if sparse.any() else shape / 2
    first = (centre - size / 2).clip(0, (shape - size).clip(0)).astype(int)
    return scan.voxels[tuple(slice(a, a + n) for a, n in zip(first, size, strict=True))]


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


def find_tags(frames: Sequence[Volume], hint_mm: float | None, seed: int) -> tuple[tuple[Tag, ...], float]:
    """The tags of a series' first frame: none, one for lines or two for a grid. Later frames settle the spacing.

    With them comes a first guess at the blur across the lines, in mm.
    """
    first = frames[0]
    peaks = spectral_peaks(first)
    if hint_mm is not None:
        near = [peak for peak in peaks if any(abs(np.log(h * peak.period_mm / hint_mm)) < 0.2 for h in (1, 2))]
        peaks = near or peaks
    if not peaks:
        return (), 0.0
    crossing = [peak for peak in peaks if abs(peak.cosine(peaks[0])) < 0.5 and peak.height > peaks[0].height / 4]
    numbers, last = sorted({1, min(2, len(frames) - 1), len(frames) - 1}), frames[len(frames) - 1]
    later_peaks = LazySequence(len(numbers), cache(lambda n: spectral_peaks(frames[numbers[n]])))
    # Tagged tissue brightens as it recovers. A CSPAMM difference has no such part, and only dims.
    # A grid that is merged from such magnitudes is taken as it looks: no half of its frequency ever shows.
    is_subtracted = not crossing and last.voxels.mean() < 0.8 * first.voxels.mean()
    tags: list[Tag] = []
    blur_mm = 0.0
    for peak in [peaks[0], *crossing[:1]]:
        # The strongest peak gives the cleanest phase, but the magnitude of deep tags puts it at twice their frequency.
        harmonic = 2 if _has_half(peak, peaks, later_peaks) else 1
        if harmonic == 1 and is_subtracted and _stays_deep(last, first, peak):
            harmonic = 2
        spacing_mm = harmonic * peak.period_mm
        if spacing_mm < SPACING_RANGE_MM[0] or any(abs(np.log(spacing_mm / tag.spacing_mm)) > 0.4 for tag in tags):
            break
        tag, blur_mm = fit_profile(first, fit_phase(first, peak.cycles_per_mm, harmonic), seed)
        tags.append(tag)
    # The same pulses print both ways of a grid, and blur can hide their order in one.
    if len(tags) == 2 and tags[0].order != tags[1].order:
        sharpest = max(tags, key=lambda one: one.order)
        tags = [replace(one, order=sharpest.order, depth=sharpest.depth) for one in tags]
    return tuple(tags), blur_mm


def _has_half(peak: Peak, peaks: list[Peak], later: Sequence[list[Peak]]) -> bool:
    """Whether a peak at half the frequency shows, at once or when fading has lifted the tags' negative lobes."""

    def among(others: list[Peak], least_height: float) -> bool:
        return any(
            abs(other.period_mm / peak.period_mm - 2) < 0.25
            and abs(other.cosine(peak)) > 0.8
            and other.height > least_height
            for other in others
        )

    if 2 * peak.period_mm > SPACING_RANGE_MM[1] or peak.height > HIGHEST_HARMONIC:
        return False
    return among(peaks, peak.height / 4) or any(among(others, 0.05) for others in later)


def _stays_deep(last: Volume, first: Volume, peak: Peak) -> bool:
    """Whether the lines are as deep at the end as at the start, however motion has spread their peak."""

    def depth(frame: Volume) -> float:
        voxels = _middle(frame)
        steps = np.meshgrid(*map(fft.fftfreq, voxels.shape, frame.grid.spacing_mm), indexing="ij", sparse=True)
        centre = frame.grid.axes.T @ peak.cycles_per_mm
        near = sum((step - at) ** 2 for step, at in zip(steps, centre, strict=True)) < (0.35 / peak.period_mm) ** 2
        return float(np.linalg.norm(fft.fftn(voxels)[near]) / np.linalg.norm(voxels))

    return peak.height < HIGHEST_HARMONIC and depth(last) > 0.7 * depth(first)
