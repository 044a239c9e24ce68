"""The pictures behind the frame slider. They are made from slices alone, a frame at a time."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ...core.geometry import Grid, Volume
from ...core.study import Series, Study
from ..strain_maps import StrainMaps, round_up
from ..tag_lines import TagLines
from ..tissue import nearest_values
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
            pixels = int(np.clip(PIXELS_PER_TAG * periods, PIXELS, 2 * PIXELS))
            self.scans.append(Scan(series, plane, lines, pixels))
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
                positions_mm, displacement, mask = self._cut(motion, plane)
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
        if motion_error_mm:
            maps["motion_error"] = Map("Motion uncertainty", "mm", ColourScale(0, round_up(motion_error_mm), "cividis"))
        if self._anatomy_error and (error_level := _brightest(self._anatomy_error.voxels[::3, ::3, ::3])):
            maps["anatomy_error"] = Map("Anatomy uncertainty", "", ColourScale(0, round_up(error_level), "cividis"))
        return maps

    def _draw(self, frame: int) -> None:
        result, motion = self._result, self._result.to_reference[frame]
        is_cheap = self._strain.flat_axis is not None or result.anatomy.voxels.size <= CHEAP_CINE_VOXELS
        cine = result.cine[frame] if is_cheap else None

        def draw_cine(key: str, pixels: Grid) -> np.ndarray:
            positions_mm = pixels.all_positions()[:, :, 0]
            reference_mm = positions_mm + motion.sample(positions_mm)
            values = cine.sample(positions_mm) if cine else result.anatomy.sample(reference_mm)
            self.frames[key].append(images.grey(values, self._white))
            return reference_mm

        for n, scan in enumerate(self.scans):
            acquired = np.abs(scan.series.frames[frame][tuple(scan.plane.indices)])
            self.frames[f"scan/{n}"].append(images.grey(acquired, _brightest(acquired)))
            pixels = scan.lines.aligned(scan.plane.pixels(scan.pixels))
            reference_mm = draw_cine(f"untagged/{n}", pixels)
            self.frames[f"lines/{n}"].append(images.lines(scan.lines.on_line(reference_mm, pixels, frame)))
        motion_error = self._extra(UNCERTAIN_MOTION.format(frame))
        for n, plane in enumerate(self.planes):
            draw_cine(f"cine/{n}", plane.pixels(min(PIXELS, 2 * max(plane.grid.shape))))
            self._draw_maps(frame, n, motion, motion_error)

    def _draw_maps(self, frame: int, n: int, motion: Volume, motion_error: Volume | None) -> None:
        plane = self.planes[n]
        positions_mm, displacement, mask = self._cut(motion, plane)
        deformation = self._strain.at(frame, motion, plane.indices.reshape(3, -1))
        values = {name: deformation.measure(name).reshape(mask.shape) for name in self._strain.measures}
        values["displacement"] = np.linalg.norm(displacement, axis=-1)
        if motion_error:
            values["motion_error"] = motion_error.sample(positions_mm)
        if self._anatomy_error:
            values["anatomy_error"] = self._anatomy_error.sample(positions_mm + displacement)
        for name, shown in self.maps.items():
            self.frames[f"{name}/{n}"].append(shown.scale.paint(values.get(name, np.zeros(mask.shape)), mask))

        step = max(1, round(max(mask.shape) / ARROWS_ACROSS))
        rows, columns = (step * index + step // 2 for index in np.nonzero(mask[step // 2 :: step, step // 2 :: step]))
        tips_mm = (columns + 0.5) * plane.grid.spacing_mm[1] + 1j * (rows + 0.5) * plane.grid.spacing_mm[0]
        lengths_mm = -displacement[rows, columns] @ (plane.grid.axes[:, 1] + 1j * plane.grid.axes[:, 0])
        self.frames[f"arrows/{n}"].append(images.arrows(tips_mm, lengths_mm, plane.size_mm))

    def _cut(self, motion: Volume, plane: Plane) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Positions, displacement to frame 0, and tissue."""
        positions_mm, displacement = plane.grid.all_positions()[:, :, 0], motion.voxels[tuple(plane.indices)]
        return positions_mm, displacement, nearest_values(self._strain.tissue, positions_mm + displacement)

    def _extra(self, name: str) -> Volume | None:
        extra = self._result.extras[name]() if name in self._result.extras else None
        return extra if isinstance(extra, Volume) else None


def _brightest(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.percentile(values, 99.5)) if values.size else 0.0
