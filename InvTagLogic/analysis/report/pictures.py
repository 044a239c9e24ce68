"""The pictures behind the frame slider. They are made from slices alone, a frame at a time."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ...core.geometry import Grid, Volume
from ...core.study import Series, Study
from ..resampling import picture_of
from ..strain_maps import StrainMaps, round_up
from ..tag_lines import TagLines
from ..tissue import LEAST_DRAWN, nearest_values
from . import images
from .images import ColourScale
from .planes import Plane

PIXELS = 256
PIXELS_PER_TAG = 10
ARROWS_ACROSS = 14
CHEAP_CINE_VOXELS = 1_000_000
"""A larger 3D cine takes too long to render whole; its slices are the anatomy's, moved."""
UNCERTAIN_ANATOMY, UNCERTAIN_MOTION = "uncertainty/anatomy.nrrd", "uncertainty/motion_{:02}.nrrd"


@dataclass(frozen=True)
class Map:
    label: str
    unit: str
    scale: ColourScale


@dataclass(frozen=True, eq=False)
class Scan:
    series: Series
    plane: Plane
    lines: TagLines
    pixels: int
    """Along the longer side of the picture of its tag lines."""


@dataclass(frozen=True, eq=False)
class DrawnScan(Scan):
    cine_pixels: Grid
    motion_pixels: Grid
    line_pixels: Grid
    """Each covers the plane, where it really lay."""


class Pictures:
    """`frames[key]` lists one data URI per frame. A key is "KIND/series number" or "KIND/plane number"."""

    def __init__(self, strain: StrainMaps, study: Study | None) -> None:
        self._strain, self._result = strain, strain.result
        result, tissue = strain.result, strain.tissue
        inside = np.argwhere(tissue.voxels[::2, ::2, ::2])
        centre_mm = tissue.grid.positions(2 * inside.mean(0)) if len(inside) else tissue.grid.centre_mm
        axes = (2, 1, 0) if strain.flat_axis is None else (strain.flat_axis,)
        self.planes = [Plane.through(tissue.grid, axis, centre_mm) for axis in axes]
        self.scans = []
        for n, series in enumerate(study.series if study else ()):
            lines = TagLines(result, n, tissue)
            plane = Plane.through(series.grid, lines.slice_axis(series.grid), centre_mm)
            periods = plane.size_mm.max() / min(tag["spacing_mm"] for tag in result.info["series"][n]["tags"])
            fine = int(np.clip(PIXELS_PER_TAG * periods, PIXELS, 2 * PIXELS))
            sides = min(_side(plane, result.anatomy.grid), fine), min(_side(plane, tissue.grid), fine), fine
            grids = (lines.aligned(plane.pixels(side)) for side in sides)
            self.scans.append(DrawnScan(series, plane, lines, sides[-1], *grids))
        self._cine_pixels = [plane.pixels(min(_side(plane, result.anatomy.grid), PIXELS)) for plane in self.planes]
        self._positions_mm = cache(lambda pixels: pixels.all_positions()[:, :, 0])
        self._white = _brightest(result.anatomy.voxels[::3, ::3, ::3])
        self._anatomy_error = self._extra(UNCERTAIN_ANATOMY)
        self.maps = self._choose_maps()
        self.frames: dict[str, list[str]] = defaultdict(list)
        for frame in range(len(result.to_reference)):
            self._draw(frame)

    def _choose_maps(self) -> dict[str, Map]:
        result = self._result
        longest_mm = motion_error_mm = 0.0
        for frame, motion in enumerate(result.to_reference):
            error = self._extra(UNCERTAIN_MOTION.format(frame))
            for plane in self.planes:
                positions_mm, displacement, mask = self._cut(motion, plane, 2)
                longest_mm = max(longest_mm, _brightest(np.linalg.norm(displacement[mask], axis=-1)))
                if error:
                    motion_error_mm = max(motion_error_mm, _brightest(error.sample(positions_mm[mask])))
        maps = {"displacement": Map("Displacement", "mm", ColourScale(0, round_up(max(longest_mm, 0.5)), "viridis"))}
        measures = result.info["strain"]["measures"]
        for name in sorted(measures, key=lambda name: name != "nonrigid_displacement"):
            low, high = measures[name]["range"]
            colormap = "RdBu_r" if low < 0 < high else "inferno_r" if low < 0 else "inferno"
            scale = ColourScale(low, high, "viridis" if measures[name]["unit"] else colormap)
            maps[name] = Map(measures[name]["label"], measures[name]["unit"], scale)
        if result.confidence:
            maps["confidence"] = Map("Confidence", "", ColourScale(0, 1, "cividis"))
        if motion_error_mm:
            maps["motion_error"] = Map("Motion uncertainty", "mm", ColourScale(0, round_up(motion_error_mm), "cividis"))
        if self._anatomy_error and (error_level := _brightest(self._anatomy_error.voxels[::3, ::3, ::3])):
            maps["anatomy_error"] = Map("Anatomy uncertainty", "", ColourScale(0, round_up(error_level), "cividis"))
        return maps

    def _draw(self, frame: int) -> None:
        result, motion = self._result, self._result.to_reference[frame]
        is_cheap = self._strain.flat_axis is not None or result.anatomy.voxels.size <= CHEAP_CINE_VOXELS
        cine = result.cine[frame] if is_cheap else None
        confidence = result.confidence[frame] if result.confidence else None

        def draw_cine(key: str, pixels: Grid) -> None:
            at_mm = self._positions_mm(pixels)
            values = picture_of(cine, pixels) if cine else result.anatomy.sample(at_mm + motion.sample(at_mm))
            self.frames[key].append(images.grey(values, self._white))

        for n, scan in enumerate(self.scans):
            acquired = np.abs(scan.series.frames[frame][tuple(scan.plane.indices)])
            self.frames[f"scan/{n}"].append(images.grey(acquired, _brightest(acquired[::2, ::2])))
            draw_cine(f"untagged/{n}", scan.cine_pixels)
            at_mm, enlarge = (
                self._positions_mm(scan.motion_pixels),
                partial(images.enlarged, shape=scan.line_pixels.shape),
            )
            on_line = scan.lines.on_line(at_mm + motion.sample(at_mm), scan.line_pixels, frame, enlarge)
            if confidence:
                on_line &= enlarge(picture_of(confidence, scan.motion_pixels)) > LEAST_DRAWN
            self.frames[f"lines/{n}"].append(images.lines(on_line))
        motion_error = self._extra(UNCERTAIN_MOTION.format(frame))
        for n, pixels in enumerate(self._cine_pixels):
            draw_cine(f"cine/{n}", pixels)
            self._draw_maps(frame, n, motion, motion_error, confidence)

    def _draw_maps(
        self, frame: int, n: int, motion: Volume, motion_error: Volume | None, confidence: Volume | None
    ) -> None:
        plane = self.planes[n]
        positions_mm, displacement, mask = self._cut(motion, plane)
        if confidence:
            followed = picture_of(confidence, plane.grid)
            self.frames[f"confidence/{n}"].append(self.maps["confidence"].scale.paint(followed, mask))
            mask = mask & (followed > LEAST_DRAWN)
        deformation = self._strain.at(frame, motion, plane.indices[:, mask])
        values = {name: np.zeros(mask.shape, np.float32) for name in self.maps if name != "confidence"}
        for name in self._strain.measures:
            values[name][mask] = deformation.measure(name)
        values["displacement"] = np.linalg.norm(displacement, axis=-1)
        if motion_error:
            values["motion_error"] = motion_error.sample(positions_mm)
        if self._anatomy_error:
            values["anatomy_error"] = self._anatomy_error.sample(positions_mm + displacement)
        for name, image in values.items():
            self.frames[f"{name}/{n}"].append(self.maps[name].scale.paint(image, mask))

        step = max(1, round(max(mask.shape) / ARROWS_ACROSS))
        rows, columns = (step * index + step // 2 for index in np.nonzero(mask[step // 2 :: step, step // 2 :: step]))
        tips_mm = (columns + 0.5) * plane.grid.spacing_mm[1] + 1j * (rows + 0.5) * plane.grid.spacing_mm[0]
        lengths_mm = -displacement[rows, columns] @ (plane.grid.axes[:, 1] + 1j * plane.grid.axes[:, 0])
        self.frames[f"arrows/{n}"].append(images.arrows(tips_mm, lengths_mm, plane.size_mm))

    def _cut(self, motion: Volume, plane: Plane, step: int = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Positions, displacement to frame 0, and tissue."""
        positions_mm = self._positions_mm(plane.grid)[::step, ::step]
        displacement = motion.voxels[tuple(plane.indices[:, ::step, ::step])]
        return positions_mm, displacement, nearest_values(self._strain.tissue, positions_mm + displacement)

    def _extra(self, name: str) -> Volume | None:
        extra = self._result.extras[name]() if name in self._result.extras else None
        return extra if isinstance(extra, Volume) else None


def _side(plane: Plane, source: Grid) -> int:
    """As many pixels along the plane's longer side as keep the detail of `source`. The browser enlarges them."""
    return max(round(plane.size_mm.max() / source.spacing_mm.min()), PIXELS // 2)


def _brightest(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.percentile(values, 99.5)) if values.size else 0.0
