"""The study as the solver sees it: axes in one order, intensities on one scale, and a grid for the anatomy."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations

import numpy as np
import torch
from torch import Tensor

from ..core.errors import InputError
from ..core.geometry import Grid
from ..core.study import THICK_RATIO, Series, Study
from ..physics.forward import ForwardModel
from ..physics.separable import Separable, as_tensor
from .zero_filling import acquired_size, on_acquired_matrix

MOST_VOXELS = 30e6
"""A scan finer than 1 mm gets a finer anatomy only as far as this allows."""
BRIGHT_LEVEL = 0.85
"""Where the brightest tagged voxels land, which puts the brightest anatomy near 1, as the priors expect."""
BRIGHT_PERCENTILE = 99.9
REORDERED_PLANES = 4


class Scan:
    """One series with its voxel axes turned to lie nearest `axes`, so that how it was saved makes no difference."""

    def __init__(self, series: Series, axes: np.ndarray, matrix: tuple[int, ...] | None = None) -> None:
        """`matrix` is the shape that it was acquired with, if that is not the file's."""
        self.series, self._matrix = series, matrix or series.grid.shape
        cosines = axes.T @ series.grid.axes
        self.order = max(permutations(range(3)), key=lambda order: np.abs(cosines[range(3), order]).sum().round(5))
        signs = np.where(cosines[range(3), self.order] < 0, -1, 1)
        self._flipped = tuple(axis for axis in range(3) if signs[axis] < 0)
        widening = np.divide(series.grid.shape, self._matrix)
        file_grid, order = Grid(self._matrix, series.grid.affine * [*widening, 1]), list(self.order)
        shape, corner = np.array(file_grid.shape)[order], np.zeros(3)
        corner[order] = np.where(signs < 0, shape - 1, 0)
        self.grid = Grid.from_axes(
            tuple(shape), file_grid.axes[:, order] * signs, file_grid.spacing_mm[order], file_grid.positions(corner)
        )

    @property
    def label(self) -> str:
        """How a message names this series."""
        files = self.series.files
        return f"series '{self.series.name}'" + (f" ({files[0]})" if files else "")

    @property
    def slab_mm(self) -> tuple[float, ...]:
        """Along each axis, the thickness of its slices, or 0 if it is not an axis of thick slices."""
        spacing_mm = self.series.grid.spacing_mm[list(self.order)]
        slab_mm = np.where(spacing_mm > THICK_RATIO * spacing_mm.min(), spacing_mm, 0.0)
        across = self.order.index(2)
        if slab_mm[across] and self.series.slice_thickness_mm:
            slab_mm[across] = self.series.slice_thickness_mm
        return tuple(slab_mm.tolist())

    def in_file_order(self, per_axis: tuple[float, ...]) -> list[float]:
        return [per_axis[self.order.index(axis)] for axis in range(3)]

    def read(self, frame: int, device: torch.device) -> Tensor:
        voxels, stored = self._as_stored(frame)
        ordered = torch.empty(self.grid.shape, dtype=torch.float32, device="cpu")
        # A few planes at a time stay in the cache, which is several times as fast as reordering all at once.
        across = 0 if stored[1] == 2 else 1
        source, target = (x.split(REORDERED_PLANES, across) for x in (voxels, ordered.permute(stored)))
        for planes, out in zip(source, target, strict=True):
            out.copy_(planes.contiguous())
        return (ordered.flip(self._flipped) if self._flipped else ordered).to(device)

    def read_through(self, frame: int, matrices: Sequence[np.ndarray], device: torch.device) -> Tensor:
        """A frame times a matrix along each axis. Where those shrink it, that saves reordering the whole frame."""
        voxels, stored = self._as_stored(frame)
        own = [matrices[axis][:, ::-1] if axis in self._flipped else matrices[axis] for axis in stored]
        return Separable(own, device)(voxels.to(device)).permute(np.argsort(stored).tolist()).contiguous()

    def _as_stored(self, frame: int) -> tuple[Tensor, list[int]]:
        """A frame with its axes as they lie in memory, and which of ours each is."""
        voxels = on_acquired_matrix(self.series.frames[frame], self._matrix).transpose(self.order)
        stored = np.argsort(np.negative(np.abs(voxels.strides)), kind="stable").tolist()
        return as_tensor(np.require(voxels.transpose(stored), requirements="W"), torch.device("cpu")), stored


class Scans:
    def __init__(self, study: Study, device: torch.device) -> None:
        self.study, self.device, self.frame_count = study, device, study.frame_count
        axes = Scan(study.series[0], np.eye(3)).grid.axes
        self.series = [Scan(series, axes, None if study.is_slices else _matrix_of(series)) for series in study.series]
        firsts = [scan.read(0, device) for scan in self.series]
        self._signed = [_is_signed(first) for first in firsts]
        firsts = [first.abs_() if signed else first for first, signed in zip(firsts, self._signed, strict=True)]
        # Each series has its own scale, since scanners and converters choose one for each.
        self.scales = [_bright(first, scan) / BRIGHT_LEVEL for first, scan in zip(firsts, self.series, strict=True)]
        self.are_magnitudes = not any((a < -1e-3 * scale).any() for a, scale in zip(firsts, self.scales, strict=True))

    def read(self, series: int, frame: int) -> Tensor:
        """A frame on the solver's scale, with NaN where it was not measured."""
        voxels = self.series[series].read(frame, self.device)
        return voxels.div_(self.scales[series]).abs_() if self._signed[series] else voxels.div_(self.scales[series])

    def read_within(self, model: ForwardModel, frame: int, series: int) -> Tensor:
        """The block of a frame that `model` predicts."""
        return self.read(series, frame)[model.views[series].crop]

    def read_reduced(self, model: ForwardModel, frame: int, series: int, reduce: Separable) -> Tensor:
        """`reduce` of that block."""
        if not self._signed[series]:
            scan, crop = self.series[series], model.views[series].crop
            sides = zip(reduce.matrices, crop, scan.grid.shape, strict=True)
            matrices = [np.pad(matrix, [(0, 0), (part.start, n - part.stop)]) for matrix, part, n in sides]
            return scan.read_through(frame, matrices, self.device).div_(self.scales[series])
        return reduce(self.read_within(model, frame, series))


def _matrix_of(series: Series) -> tuple[int, ...]:
    """Stacks of thick slices save time by few phase encodings, and are stored with square pixels all the same."""
    spacing_mm, first = series.grid.spacing_mm, series.frames[0]
    in_plane = spacing_mm <= THICK_RATIO * spacing_mm.min()
    if in_plane.all():
        return first.shape
    return tuple(acquired_size(first, axis) if in_plane[axis] else n for axis, n in enumerate(first.shape))


def _is_signed(voxels: Tensor) -> bool:
    """A CSPAMM difference that kept its sign has as much below zero as above."""
    return bool(voxels.nansum().abs() < 0.3 * voxels.abs().nansum())


def _bright(voxels: Tensor, scan: Scan) -> float:
    level = float(
        np.nanpercentile(voxels.flatten()[:: 1 + 2 * (voxels.numel() // 1_000_000)].cpu().numpy(), BRIGHT_PERCENTILE)
    )
    if not level > 0:
        raise InputError(f"The first frame of {scan.label} is blank. Export the magnitude images of the scan again.")
    return level


def shared_region(grids: list[Grid]) -> Grid:
    """The box, along the first series' axes, of what two series or more cover."""
    first = grids[0]
    finest_mm = min(grid.spacing_mm.min() for grid in grids)
    lows, highs = [], []
    for grid in grids:
        corners = (grid.corners_mm - first.origin_mm) @ first.axes
        half_voxel = np.abs(first.axes.T @ grid.affine[:3, :3]).sum(1) / 2
        lows.append(corners.min(0) - half_voxel)
        highs.append(corners.max(0) + half_voxel)
    second = min(1, len(grids) - 1)
    low, high = np.sort(lows, 0)[second], np.sort(highs, 0)[-1 - second]
    pitch_mm = 1.0 if finest_mm > 0.99 else float(np.clip((np.prod(high - low) / MOST_VOXELS) ** (1 / 3), finest_mm, 1))
    # Where a voxel of the first series is a whole number of ours, ours tile it; elsewhere they share its centre.
    ratio = first.spacing_mm / pitch_mm
    offset = np.where(np.abs(ratio - np.rint(ratio)) < 0.01, (np.rint(ratio) - 1) / 2 % 1, 0)
    start, stop = np.ceil(low / pitch_mm - offset + 0.25), np.floor(high / pitch_mm - offset - 0.25)
    # A single slice stays one slice.
    spanned = np.array(first.shape) > 1
    origin_mm = first.origin_mm + first.axes @ ((start + offset) * pitch_mm * spanned)
    shape = np.maximum((stop - start + 1) * spanned, 1)
    return Grid.from_axes(tuple(shape), first.axes, np.where(spanned, pitch_mm, first.spacing_mm), origin_mm)
