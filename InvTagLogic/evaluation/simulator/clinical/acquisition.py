"""From a moving body to the voxels of one series."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from ....core.geometry import Grid
from .brain import TurningHead
from .heart import Heart
from .tissue import shifted, transformed

BLOOD_MIXING_MS = 25.0
FAT_TAG_PHASE_RAD = 0.5
"""Fat is off resonance while the tags are printed."""
_ACROSS_SLICE = np.linspace(-0.55, 0.55, 7)
_SLICE_PROFILE = 0.5 ** (2 * _ACROSS_SLICE) ** 4


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    plane: str
    centre_mm: np.ndarray
    axes: np.ndarray
    """Columns: readout, phase encoding, slice."""
    view_mm: tuple[float, ...]
    encoded: tuple[int, ...]
    stored: tuple[int, ...]
    tag_directions: list[np.ndarray]
    thickness_mm: float = 0.0
    """Of each 2D slice; 0 for a 3D acquisition."""
    breath_mm: np.ndarray = field(default_factory=lambda: np.zeros(3))
    """How far this breath-hold has moved the body."""

    @property
    def grid(self) -> Grid:
        spacing_mm = np.divide(self.view_mm, self.stored)
        origin_mm = self.centre_mm - self.axes @ (spacing_mm * (np.array(self.stored) // 2))
        return Grid.from_axes(self.stored, self.axes, spacing_mm, origin_mm)

    def points(self, *along_mm: np.ndarray) -> np.ndarray:
        local = np.stack(np.meshgrid(*along_mm, indexing="ij")).astype(np.float32)
        return shifted(self.grid.origin_mm, transformed(self.axes, local))

    def on_body(self, points: np.ndarray) -> np.ndarray:
        return shifted(-self.breath_mm, points)

    def in_scanner(self, points: np.ndarray) -> np.ndarray:
        return shifted(self.breath_mm, points)


@dataclass(frozen=True, eq=False)
class Acquisition:
    body: TurningHead | Heart
    series: list[Series]
    times_ms: np.ndarray
    period_mm: float
    noise: float
    sample_mm: float
    """The step at which the body is summed."""
    coil_mm: np.ndarray
    depth: float = 0.5
    """Of the tags: 0.5 for a total flip of 90 degrees, and 1 for 180."""
    sharpness: int = 1
    saturation_per_ms: float = 0.0
    """-ln(cos(flip)) / TR of the imaging pulses."""
    fat_shift_mm: float = 0.0
    repeat_spread: float = 0.0
    """How much the motion differs between repetitions."""
    is_cspamm: bool = False

    def scan(self, series: Series, rng: np.random.Generator) -> np.ndarray:
        """Magnitudes, indexed [x, y, z, frame]. Each 2D slice is a repetition of its own."""
        along = [np.linspace(0, mm, round(mm / self.sample_mm), endpoint=False) for mm in series.view_mm]

        def repetition(points: np.ndarray) -> np.ndarray:
            effort, frames = rng.normal(1, self.repeat_spread), []
            for time_ms in self.times_ms.tolist():
                parts = self._magnetisation(series, points, time_ms, effort)
                parts = parts @ _SLICE_PROFILE / _SLICE_PROFILE.sum() if series.thickness_mm else parts
                frames.append(self._encoded(series, parts, rng))
            return np.stack(frames, -1)

        if not series.thickness_mm:
            return repetition(series.points(*along))
        heights_mm = np.arange(series.stored[2]) * series.grid.spacing_mm[2]
        across_mm = _ACROSS_SLICE * series.thickness_mm
        return np.stack([repetition(series.points(*along[:2], mm + across_mm)) for mm in heights_mm], 2)

    def _magnetisation(self, series: Series, points: np.ndarray, time_ms: float, effort: float) -> np.ndarray:
        """Water and fat, stacked. The tags are printed in the scanner's frame."""
        tissue = self.body.tissue(series.on_body(points), time_ms, effort)
        printed_at, pattern = series.in_scanner(tissue.tagged_at), np.ones(points.shape[1:], np.float32)
        for direction in series.tag_directions:
            angle = 2 * np.pi / self.period_mm * transformed(direction, printed_at)
            angle += np.float32(FAT_TAG_PHASE_RAD) * tissue.is_fat
            pattern *= 1 - 2 * self.depth * ((1 - np.cos(angle)) / 2) ** self.sharpness
        mixed = np.float32(1 - np.exp(-time_ms / BLOOD_MIXING_MS)) * tissue.is_flowing
        if self.is_cspamm:  # the difference keeps only the tags, and a rising flip angle offsets most of their decay
            signal = pattern * (1 - mixed) * np.exp(time_ms * (1 / 1500 - 1 / tissue.t1_ms)) * ~tissue.is_fat
        else:
            rate = 1 / tissue.t1_ms + self.saturation_per_ms
            steady = 1 / (tissue.t1_ms * rate)
            signal = (steady + (pattern - steady) * np.exp(-rate * time_ms)) * (1 - mixed) + 0.55 * mixed
        coil = 0.45 + 1.2 / (1 + (shifted(-self.coil_mm, points) ** 2).sum(0) / 110**2)
        return np.stack([~tissue.is_fat, tissue.is_fat]) * (signal * tissue.density * coil).astype(np.float32)

    def _encoded(self, series: Series, parts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Keep the encoded k-space, add noise there, fill with zeros and take the magnitude."""
        dimensions = parts.ndim - 1
        kept = np.ix_(*(np.r_[: n // 2, -(n // 2) : 0] for n in series.encoded[:dimensions]))
        water, fat = (fft.fftn(part, norm="forward")[kept] for part in parts)
        samples = water + fat * np.exp(-2j * np.pi * kept[0] * self.fat_shift_mm / series.view_mm[0])
        real, imaginary = rng.normal(size=(2, *samples.shape))
        filled = np.zeros(series.stored[:dimensions], np.complex64)
        filled[kept] = samples + self.noise / samples.size**0.5 * (real + 1j * imaginary)
        return np.abs(fft.ifftn(filled, norm="forward"))
