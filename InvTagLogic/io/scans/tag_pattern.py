"""Whether a series is tagged, from its pixels.

Tags are a sharp peak in the spectrum of the first frames, which fading and motion then wear down. Anatomy and ringing
have peaks too, but those are low, lie among others like them, and last through the cine.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import fft, ndimage

from ...core.geometry import Grid

_SHORTEST_PERIOD_MM, LONGEST_PERIOD_MM = 2.0, 26.0
"""The magnitude of CSPAMM tags repeats at half their spacing."""
_BLOCK_MM, _SMALLEST_VIEW_MM, _FEWEST_PERIODS = 128.0, 40.0, 3.5
_FIRST_FRAMES = 3
"""With retrospective gating, the first frame can have weaker tags than the next."""
_FAINT, _PLAIN, _STRIKING = (0.025, 3.0), (0.04, 5.0), (0.1, 18.0)
"""Least height and prominence. Real tagged hearts begin above (0.07, 8), and slices of heads stay below _PLAIN."""
_WORN_TO = 0.7
_BESIDE = np.r_[np.linspace(0.55, 0.72, 8), np.linspace(1.28, 1.45, 8)]
"""Where a peak's surroundings are sampled, as multiples of its frequency: clear of itself and its harmonics."""
_MOST_PEAKS = 32


@dataclass(frozen=True, eq=False)
class Wave:
    cycles_per_mm: np.ndarray
    height: float
    """Relative to the mean brightness. Tags of a 90° pulse give 0.5 before blur."""
    prominence: float
    """Relative to the spectrum along the same ray, or around the peak if that is higher."""
    phase: float = 0.0
    """In radians, at the middle of the image."""

    @property
    def period_mm(self) -> float:
        return float(1 / np.linalg.norm(self.cycles_per_mm))

    @property
    def direction(self) -> np.ndarray:
        return self.cycles_per_mm * self.period_mm

    def reaches(self, least: tuple[float, float]) -> bool:
        return self.height >= least[0] and self.prominence >= least[1]

    def is_like(self, other: Wave, octaves: float = 0.2, cosine: float = 0.95) -> bool:
        """Fading can turn the second harmonic into the first, so those count as alike."""
        apart = abs(np.log2(self.period_mm / other.period_mm))
        return abs(self.direction @ other.direction) > cosine and min(apart, abs(apart - 1)) < octaves

    def is_opposite(self, other: Wave) -> bool:
        return bool(np.cos(self.phase - np.sign(self.direction @ other.direction) * other.phase) < -0.85)


@dataclass(frozen=True, eq=False)
class TagPattern:
    tagged: bool | None
    """None if the pixels cannot tell."""
    waves: tuple[Wave, ...] = ()
    """One for lines, two for a grid."""

    @property
    def word(self) -> str:
        return {None: "unclear", False: "none", True: "grid" if len(self.waves) > 1 else "lines"}[self.tagged]

    def is_like(self, other: TagPattern) -> bool:
        return 0 < len(self.waves) == len(other.waves) and all(any(map(a.is_like, other.waves)) for a in self.waves)

    def is_complement(self, other: TagPattern) -> bool:
        """As the two acquisitions of CSPAMM are."""
        return all(a.is_opposite(b) for a in self.waves for b in other.waves if a.is_like(b))


def _finite(voxels: np.ndarray) -> np.ndarray:
    is_finite = np.isfinite(voxels)
    return voxels if is_finite.all() else np.where(is_finite, voxels, 0)


def find_pattern(read: Callable[[int], np.ndarray], frame_count: int, grid: Grid) -> TagPattern:
    if np.sort(grid.spacing_mm * grid.shape)[1] < _SMALLEST_VIEW_MM:
        return TagPattern(None)
    first = _finite(read(0))
    window = _middle(first, grid)

    @cache
    def block(frame: int) -> np.ndarray:
        return _tapered(_finite(read(frame)[window]) if frame else first[window])

    def amplitude(frame: int, wave: Wave) -> complex:
        i, j, k = (
            np.exp(-2j * np.pi * cycles * (np.arange(n)[part] - (n - 1) / 2)).astype(np.complex64)
            for cycles, n, part in zip(grid.affine[:3, :3].T @ wave.cycles_per_mm, grid.shape, window, strict=True)
        )
        return complex(i @ (block(frame) @ k) @ j)

    def wears(frame: int, wave: Wave) -> bool:
        later = [n for n in (frame_count // 2, frame_count - 1) if n > frame]
        return any(abs(amplitude(n, wave)) < _WORN_TO * wave.height for n in later)

    seen: list[list[Wave]] = []
    doubtful: tuple[Wave, ...] = ()
    for frame in range(min(frame_count, _FIRST_FRAMES)):
        if frame == _FIRST_FRAMES - 1 and not any(seen):
            break
        seen.append(_spectral_waves(block(frame), grid))
        for n, waves in enumerate(seen):
            others = [wave for other in seen if other is not waves for wave in other]
            # A spike in k-space also draws stripes, but in one frame only.
            lasting = [wave for wave in waves if any(wave.is_like(other, 0.3, 0.85) for other in others)]
            likely = [wave for wave in lasting if wave.reaches(_PLAIN) or wears(n, wave)]
            found = tuple(replace(wave, phase=float(np.angle(amplitude(n, wave)))) for wave in _directions(waves))
            if any(wave.reaches(_STRIKING) or (wave.reaches(_PLAIN) and wears(n, wave)) for wave in likely):
                return TagPattern(True, found)
            if not doubtful and (likely or (n == 0 and any(wave.reaches(_PLAIN) for wave in waves))):
                doubtful = found
    return TagPattern(None if doubtful else False, doubtful)


def _spectral_waves(block: np.ndarray, grid: Grid) -> list[Wave]:
    """The peaks that stand out from the anatomy's spectrum, highest first."""
    padded = np.array([fft.next_fast_len(max(n, min(2 * n, 128))) if n > 1 else 1 for n in block.shape])
    spectrum = np.abs(fft.fftshift(fft.fftn(block, padded)))
    offsets = np.argwhere(spectrum > _FAINT[0]) - padded // 2
    frequency = np.linalg.norm(offsets / (padded * grid.spacing_mm), axis=1)
    offsets = offsets[
        (frequency * _SHORTEST_PERIOD_MM < 1)
        & (frequency * LONGEST_PERIOD_MM > 1)
        & (np.linalg.norm(offsets * block.shape / padded, axis=1) >= _FEWEST_PERIODS)
        & (offsets @ [padded[1] * padded[2], padded[2], 1] > 0)  # the other half mirrors this one
    ]

    def near(index: np.ndarray, reach: int) -> np.ndarray:
        return spectrum[tuple(slice(max(i - reach, 0), i + reach + 1) for i in index)]

    indices = offsets + padded // 2
    steps = np.stack(np.meshgrid(*(range(-2, 3) if n > 1 else [0] for n in padded)), -1).reshape(-1, 1, 3)
    neighbours = spectrum[tuple((indices + steps).clip(0, padded - 1).T)]
    peaks = indices[spectrum[tuple(indices.T)] >= neighbours.max(axis=1)]
    waves = []
    for index in sorted(peaks, key=lambda index: -spectrum[tuple(index)])[:_MOST_PEAKS]:
        offset, height = index - padded // 2, float(spectrum[tuple(index)])
        ray = ndimage.map_coordinates(spectrum, (padded // 2 + np.outer(_BESIDE, offset)).T, order=1, mode="nearest")
        around = np.median(near(index, max(6, round(0.4 * float(np.linalg.norm(offset))))))
        prominence = height / max(float(ray.mean()), float(around), 1e-6)
        waves.append(Wave(grid.axes @ (offset / (padded * grid.spacing_mm)), height, prominence))
    return [wave for wave in waves if wave.reaches(_FAINT)]


def _directions(waves: list[Wave]) -> list[Wave]:
    crossing = [w for w in waves if abs(w.direction @ waves[0].direction) < 0.5 and w.height > waves[0].height / 4]
    return waves[:1] + crossing[:1]


def _middle(voxels: np.ndarray, grid: Grid) -> tuple[slice, ...]:
    """The block around the centre of mass. Further out, the scanner's gradients bend the tags."""
    sparse = np.abs(voxels[::4, ::4, ::4], dtype=float)
    shape, size = np.array(grid.shape), np.ceil(_BLOCK_MM / grid.spacing_mm).astype(int)
    centre = 4 * np.array(ndimage.center_of_mass(sparse)) if sparse.any() else shape / 2
    first = (centre - size / 2).clip(0, (shape - size).clip(0)).astype(int)
    return tuple(slice(a, a + n) for a, n in zip(first, size, strict=True))


def _tapered(block: np.ndarray) -> np.ndarray:
    """Under a Tukey window, so that the block's own edges leave no streaks in the spectrum, and with a sum of 1."""
    for axis, size in enumerate(block.shape):
        from_edge = np.minimum(np.arange(size) + 0.5, size - 0.5 - np.arange(size)) / size
        window = np.sin(np.pi / 2 * np.minimum(4 * from_edge, 1), dtype=np.float32) ** 2
        block = block * np.expand_dims(window, [other for other in range(3) if other != axis])
    return block / np.float32(np.abs(block).sum(dtype=float) or 1)
