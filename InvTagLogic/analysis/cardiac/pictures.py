"""The cine round the heart, turned as the bull's-eye is, with the wall on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from PIL import Image, ImageDraw

from ...core.geometry import Grid, Volume
from ..resampling import picture_of
from .bullseye import FULL_SCALE_PERCENT, STRAIN_COLOURS
from .curves import smoothed
from .numbers import Heart
from .planes import HeartPlane
from .sections import Section
from .segments import INSERTION_DEG

MARGIN_MM = 16.0
MOST_SECTIONS = 8


@dataclass(frozen=True, eq=False)
class HeartView:
    """A square picture of one section."""

    section: Section
    side_mm: float
    pixels: int

    @property
    def caption(self) -> str:
        return f"{self.section.plane.name}, {self.section.level or 'long axis'}"

    @cached_property
    def grid(self) -> Grid:
        """(columns, rows, 1)"""
        right, up = self.section.view_axes
        across = (self.section.borders_mm[0, 1] - self.section.centre_mm) @ self.section.view_axes.T
        centre_mm = self.section.centre_mm + (across.min(0) + across.max(0)) / 2 @ self.section.view_axes
        step_mm = self.side_mm / self.pixels
        corner_mm = centre_mm + (up - right) * step_mm * (self.pixels - 1) / 2
        axes = np.stack([right, -up, np.cross(right, -up)], 1)
        return Grid.from_axes((self.pixels, self.pixels, 1), axes, np.full(3, step_mm), corner_mm)

    def cine(self, frame: int) -> np.ndarray:
        """(rows, columns) from 0 to 1. Each frame has its own white, since the signal falls through the beat."""
        values = picture_of(self.section.plane.result.cine[frame], self.grid).T
        return np.clip(values / max(np.percentile(values[::3, ::3], 95), 1e-30) * 0.85, 0, 1)

    def borders(self, frame: int) -> np.ndarray:
        """(2, spokes, 2): rightwards and downwards from the picture's corner, in pixels."""
        return self.grid.indices(self.section.borders_mm[frame])[..., :2] + 0.5

    def insertion(self, frame: int) -> np.ndarray | None:
        outer = self.borders(frame)[1]
        return outer[round(INSERTION_DEG / 360 * len(outer))] if self.section.is_ring else None

    def with_strain(self, frame: int) -> Image.Image:
        """The wall takes the colour of its strain along itself."""
        picture = Image.fromarray((255 * self.cine(frame)).astype(np.uint8)).convert("RGB")
        painted = picture.copy()
        percent = along_wall_percent(self.section, frame)
        colours = STRAIN_COLOURS(0.5 + percent / (2 * FULL_SCALE_PERCENT), bytes=True)[:, :3]
        for spoke, corners in _quadrilaterals(self.borders(frame) - 0.5, self.section.is_ring):
            ImageDraw.Draw(painted).polygon(corners, tuple(colours[spoke].tolist()))
        return Image.blend(picture, painted, 0.8)


def views_of(heart: Heart, pixels: int) -> list[HeartView]:
    """Short-axis pictures share one scale, and so do long-axis ones. A stack is thinned."""
    views = []
    for is_ring in (True, False):
        sections = [one for one in heart.sections if one.is_ring == is_ring]
        spans_mm = [np.ptp(one.borders_mm[0, 1] @ one.view_axes.T, axis=0).max() for one in sections]
        shown = np.unique(np.linspace(0, len(sections) - 1, min(len(sections), MOST_SECTIONS)).round().astype(int))
        views += [HeartView(sections[n], max(spans_mm) + 2 * MARGIN_MM, pixels) for n in shown]
    return views


def own_frames(heart: Heart, plane: HeartPlane) -> list[int]:
    return np.rint(heart.frames_in(plane)).astype(int).tolist()


def along_wall_percent(section: Section, frame: int) -> np.ndarray:
    return smoothed(section.percent[section.along][frame], 2, section.is_ring)


def wall_strain_map(sections: list[Section], frame: int, grid: Grid) -> Volume:
    """Strain along the wall in percent, at the wall's place in a frame, and 0 elsewhere."""
    voxels = np.zeros(grid.shape, np.float32)
    for section in sections:
        at, percent = grid.indices(section.borders_mm[frame]), along_wall_percent(section, frame)
        flat = int(np.abs(np.cross(*section.view_axes) @ grid.axes).argmax())
        index = int(np.clip(round(grid.indices(section.centre_mm)[flat]), 0, grid.shape[flat] - 1))
        plane = np.moveaxis(voxels, flat, 0)[index]
        painted = Image.new("F", plane.shape)
        for spoke, corners in _quadrilaterals(np.delete(at, flat, -1).round(), section.is_ring):
            ImageDraw.Draw(painted).polygon(corners, float(percent[spoke]))
        plane[:] = np.asarray(painted).T
    return Volume(voxels, grid)


def _quadrilaterals(borders: np.ndarray, closed: bool) -> list[tuple[int, list[float]]]:
    """From each spoke to the next."""
    inner, outer = borders
    spokes = range(len(inner) - (not closed))
    return [
        (n, np.ravel([inner[n], outer[n], outer[n + 1 - len(inner)], inner[n + 1 - len(inner)]]).tolist())
        for n in spokes
    ]
