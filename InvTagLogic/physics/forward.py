"""The forward model: g = h * φ*[a |f(q)|] for each series and frame, or |h * φ*[a f(q)]| with magnitude taken last."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.geometry import Grid
from ..optim.operators import LinearOperator
from .blur import Psf
from .resampling import Resampler, are_parallel, gaussian_between, positions_of, splines, transform
from .separable import Separable
from .slabs import Rows, joined, splits
from .tags import Fading, Tag, tag_pattern
from .warp import Warp, knot_filter

EDGE_REACH_MM = 3.0
EDGE_TOLERANCE_MM = 1.0
"""A sample counts unless its tissue began so much nearer a face of the region, within the blur's reach of it."""

Crop = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class SeriesModel:
    """All that is estimated about one series and holds for every frame. `grid` is where its voxels really lie."""

    grid: Grid
    psf: Psf
    tags: tuple[Tag, ...]
    gain: float = 1.0
    noise: float = 0.01
    magnitude_last: bool = False
    rician: bool = False

    def moved(self, rigid: np.ndarray) -> SeriesModel:
        """The same series, with its voxels and their tags carried to another place."""
        grid = Grid(self.grid.shape, rigid @ self.grid.affine)
        return replace(self, grid=grid, tags=tuple(tag.moved(rigid) for tag in self.tags))


def crop_within(grid: Grid, region: Grid, inset_mm: float = 0.0) -> Crop:
    """The block of `grid` whose voxels lie in the bounding box of `region`."""
    corners = grid.indices(region.corners_mm)
    inset = (inset_mm - region.spacing_mm.min() / 2) / grid.spacing_mm
    first = np.ceil(corners.min(0) + inset).clip(0, np.array(grid.shape) - 1).astype(int)
    last = np.floor(corners.max(0) - inset).clip(first, np.array(grid.shape) - 1).astype(int)
    return tuple(slice(a, b + 1) for a, b in zip(first, last, strict=True))


def cropped(grid: Grid, crop: Crop) -> Grid:
    origin_mm = grid.positions(np.array([part.start for part in crop]))
    return Grid.from_axes(tuple(part.stop - part.start for part in crop), grid.axes, grid.spacing_mm, origin_mm)


class SeriesView:
    """How one series sees the tissue: through a fine grid parallel to its own voxels, and a blur from that grid.

    With `coarse_mm`, the fine grid has that pitch, and the blur ends in `reduce`, the low-pass that brings a scan
    to match. That is the same model at a fraction of the cost.
    """

    def __init__(
        self,
        model: SeriesModel,
        region: Grid,
        nodes: Grid,
        device: torch.device,
        coarse_mm: float | None,
        inset_mm: float,
    ) -> None:
        self.model = model
        self.crop = crop_within(model.grid, region, inset_mm)
        self.samples = cropped(model.grid, self.crop)
        self.oblique = not are_parallel(model.grid, region)
        self.grid = region
        if self.oblique:
            margin_mm = max(inset_mm, self.samples.spacing_mm.max() / 2)
            self.grid = self.samples.covering(region.spacing_mm.min(), margin_mm)
        self.blur = model.psf.operator(self.grid, self.samples, device)
        self.reduce: Separable | None = None
        if coarse_mm is not None:
            fine, acquired = self.grid, self.samples
            self.grid, self.samples = fine.covering(coarse_mm), acquired.covering(acquired.spacing_mm.clip(coarse_mm))
            sigmas = np.where(acquired.spacing_mm < 1.5 * coarse_mm, coarse_mm / 2 / acquired.spacing_mm, 0)
            self.reduce = gaussian_between(acquired, self.samples, sigmas, device)
            self.blur = self.reduce @ self.blur @ splines(self.grid, fine, device)
        self.from_nodes = Resampler(nodes, self.grid, device)
        self.takes_magnitude_first = not model.magnitude_last or coarse_mm is not None


class ForwardModel:
    """The scans that an anatomy on `region` gives, for motion that is given on the grid `nodes`."""

    def __init__(
        self,
        series: Sequence[SeriesModel],
        region: Grid,
        nodes: Grid,
        device: torch.device,
        coarse_mm: float | None = None,
        inset_mm: float = 0.0,
    ) -> None:
        self.region, self.nodes, self.device, self.inset_mm = region, nodes, device, inset_mm
        self.views = [SeriesView(model, region, nodes, device, coarse_mm, inset_mm) for model in series]
        self.knots = knot_filter(region, device)
        self.rest_mm = positions_of(nodes, device)

    def frame(
        self, origins_mm: Tensor | None = None, fading: Sequence[Fading] | None = None, anatomy: Tensor | None = None
    ) -> FrameOperator:
        """The map from anatomy to scans at one time; by default, the reference frame's.

        `origins_mm` is φ on the nodes. `anatomy` says which tissue is where, for fading that depends on it.
        """
        return FrameOperator(self, origins_mm, fading or [Fading()] * len(self.views), anatomy)

    @cached_property
    def _edge_maps(self) -> tuple[Resampler, list[Resampler], Tensor]:
        lattice = self.region.covering(EDGE_REACH_MM, EDGE_REACH_MM)
        to_samples = [Resampler(lattice, view.samples, self.device, linear=True) for view in self.views]
        return Resampler(self.nodes, lattice, self.device), to_samples, self._depths(positions_of(lattice, self.device))

    def _depths(self, positions_mm: Tensor) -> Tensor:
        """How far inside each face of the region the positions lie, in mm."""
        index = transform(np.linalg.inv(self.region.affine), positions_mm)
        sides = zip(index, self.region.shape, self.region.spacing_mm, strict=True)
        return torch.stack([d * float(step) for i, n, step in sides if n > 1 for d in (i, n - 1 - i)])

    def explicable(self, origins_mm: Tensor | None) -> list[Tensor]:
        """For each series, the samples whose tissue lay in the region in the reference frame. Like grids share one."""
        to_lattice, to_samples, now = self._edge_maps
        then = now if origins_mm is None else self._depths(to_lattice(origins_mm))
        shortfall = now.clamp(max=EDGE_REACH_MM).clamp(min=0) - then
        masks: dict[tuple[Any, ...], Tensor] = {}
        grids = [(view.samples.shape, view.samples.affine.tobytes()) for view in self.views]
        for grid, view, resample in zip(grids, self.views, to_samples, strict=True):
            if grid not in masks:
                worst = torch.maximum(shortfall, self.inset_mm - now) if view.oblique else shortfall
                masks[grid] = resample(worst.amax(0, keepdim=True))[0] < EDGE_TOLERANCE_MM
        return [masks[grid] for grid in grids]


class FrameOperator(LinearOperator[Tensor, Sequence[Tensor]]):
    """A: anatomy ↦ one volume per series. It is linear: with magnitude taken last, it gives the signed signal."""

    def __init__(
        self, model: ForwardModel, origins_mm: Tensor | None, fading: Sequence[Fading], anatomy: Tensor | None
    ) -> None:
        self.model, self.fading, self._anatomy = model, fading, anatomy
        self._origins_mm = model.rest_mm if origins_mm is None else origins_mm
        # Series parallel to the anatomy share one warp, under the key None.
        self._keys = [index if view.oblique else None for index, view in enumerate(model.views)]
        self._warps = {
            key: Warp(model.region, self._origins_mm, view.from_nodes)
            for key, view in dict(zip(self._keys, model.views, strict=True)).items()
            if view.grid is not model.region or origins_mm is not None
        }

    def warped(self, anatomy: Tensor, knots: Tensor | None = None) -> list[Tensor]:
        """φ* a on each series' view. `knots` saves filtering the same anatomy again for each frame."""
        if self._warps and knots is None:
            knots = self.model.knots(anatomy)
        moved = {key: sample(knots) for key, sample in self._warps.items() if knots is not None}
        return [moved.get(key, anatomy) for key in self._keys]

    def pattern(self, series: int, tags: Sequence[Tag] | None = None) -> Tensor:
        """φ* q on a series' view, for its own tags or for others."""
        return joined(self._pattern_rows(series, tags), self.model.views[series].grid.shape, self._origins_mm)

    def _pattern_rows(self, series: int, tags: Sequence[Tag] | None = None) -> Rows:
        view = self.model.views[series]
        tags = tags or view.model.tags
        angles = view.from_nodes.rows_of(torch.stack([tag.angle(self._origins_mm) for tag in tags]))
        return lambda rows: tag_pattern(tags, angles(rows))

    def modulation(self, series: int, pattern: Tensor, tissue: Tensor | None, fading: Fading) -> Tensor:
        """What multiplies the warped anatomy."""
        view = self.model.views[series]
        signed = fading(pattern, tissue).mul_(view.model.gain)
        return signed.abs_() if view.takes_magnitude_first else signed

    @cached_property
    def modulations(self) -> list[Tensor]:
        return self._modulations(self._origins_mm)

    @cached_property
    def _factors(self) -> list[Tensor]:
        """The modulations. Those of a large volume are most of a frame's memory, and half precision is ample."""
        is_large = splits(math.prod(self.model.views[0].grid.shape), self._origins_mm)
        return self._modulations(self._origins_mm.half()) if is_large else self.modulations

    def _modulations(self, like: Tensor) -> list[Tensor]:
        tissues: Sequence[Tensor | None] = [None] * len(self._keys)
        if self._anatomy is not None and any(fading.tissue_rate for fading in self.fading):
            tissues = self.warped(self._anatomy)
        return [self._own_modulation(s, tissue, like) for s, tissue in enumerate(tissues)]

    def _own_modulation(self, s: int, tissue: Tensor | None, like: Tensor) -> Tensor:
        pattern = self._pattern_rows(s)

        def make(rows: slice) -> Tensor:
            return self.modulation(s, pattern(rows), None if tissue is None else tissue[rows], self.fading[s])

        return joined(make, self.model.views[s].grid.shape, like)

    @property
    def moves(self) -> bool:
        return bool(self._warps)

    def each(self, anatomy: Tensor, knots: Tensor | None = None) -> Iterator[Tensor]:
        return self.through([view.blur for view in self.model.views], anatomy, knots)

    def through(self, blurs: Sequence[Separable], anatomy: Tensor, knots: Tensor | None = None) -> Iterator[Tensor]:
        """Each series' scan, under these maps in place of the blurs."""
        for blur, rows_of in zip(blurs, self.rows_through(blurs, anatomy, knots), strict=True):
            yield joined(rows_of, (*anatomy.shape[:-3], *blur.shape), anatomy)

    def rows_through(self, blurs: Sequence[Separable], anatomy: Tensor, knots: Tensor | None) -> Iterator[Rows]:
        for blur, factor, warped in zip(blurs, self._factors, self.warped(anatomy, knots), strict=True):
            yield blur.of_rows(partial(_modulated, warped, factor), warped.shape, warped)

    def signals(self, anatomy: Tensor, knots: Tensor | None = None) -> Iterator[tuple[SeriesView, Tensor]]:
        """Each series' view, and the magnetisation on it before the blur."""
        parts = zip(self.model.views, self.modulations, self.warped(anatomy, knots), strict=True)
        return ((view, modulation * warped) for view, modulation, warped in parts)

    def __call__(self, anatomy: Tensor, knots: Tensor | None = None) -> list[Tensor]:
        return list(self.each(anatomy, knots))

    def adjoint(self, scans: Sequence[Tensor]) -> Tensor:
        return adjoint_sum([self.back_from(scans)], self.model)

    def back_from(self, scans: Iterable[Tensor]) -> list[tuple[bool, Tensor]]:
        """The adjoint but for the knot filter."""
        return self.pull_back(v.blur.H.rows_of(scan) for v, scan in zip(self.model.views, scans, strict=True))

    def pull_back(self, on_views: Iterable[Tensor | Rows]) -> list[tuple[bool, Tensor]]:
        """The adjoint of modulating and warping, in parts marked by whether they are still on the knots."""
        makers = [partial(_rows, volume) if isinstance(volume, Tensor) else volume for volume in on_views]
        parts = []
        for key in dict.fromkeys(self._keys):
            own = [pair for one, *pair in zip(self._keys, makers, self._factors, strict=True) if one == key]
            parts.append((key in self._warps, self._unwarped(key, partial(_sum_modulated, own))))
        return parts

    def _unwarped(self, key: int | None, values: Rows) -> Tensor:
        shape, like, warp = self.model.region.shape, self._origins_mm, self._warps.get(key)
        return joined(values, shape, like) if warp is None else warp.spread(values)


def _rows(volume: Tensor, rows: slice) -> Tensor:
    return volume[rows]


def _modulated(volume: Tensor, factor: Tensor, rows: slice) -> Tensor:
    return volume[..., rows, :, :] * factor[rows]


def _sum_modulated(pairs: Sequence[Sequence[Any]], rows: slice) -> Tensor:
    (volume, factor), *others = pairs
    total = volume(rows).mul_(factor[rows])
    for volume, factor in others:
        total.addcmul_(volume(rows), factor[rows])
    return total


def adjoint_sum(frames: Iterable[list[tuple[bool, Tensor]]], model: ForwardModel) -> Tensor:
    """Add up what `pull_back` gave for some frames, with one pass of the knot filter for them all."""
    sums: dict[bool, Tensor] = {}
    for parts in frames:
        for on_knots, volume in parts:
            sums[on_knots] = sums[on_knots].add_(volume) if on_knots in sums else volume
    if True not in sums:
        return sums[False]
    total = model.knots.H(sums[True])
    return total.add_(sums[False]) if False in sums else total
