"""The pullback (φ* a)(x) = a(φ(x)), by shifted linear interpolation (Blu, Thévenaz and Unser, 2004).

Plain linear interpolation blurs, which the solver would mistake for the scanner's PSF. Shifting the knots by a fifth
of a voxel removes that blur on average, keeps the values at the voxels exact, and costs one filter per volume.
"""

from __future__ import annotations

from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ..core.geometry import Grid
from ..moved import released_names
from ..optim.operators import LinearOperator
from .cells import CellInterpolation, room_for
from .interpolation import Interpolation
from .matrices import linear_matrix
from .resampling import Resampler, transform
from .separable import Separable
from .slabs import WHOLE, Rows, in_threads, slabs_of

__getattr__ = released_names(__name__)

KNOT_SHIFT = (1 - 3**-0.5) / 2


def knot_matrix(size: int) -> np.ndarray:
    """Takes the voxels along one axis to the values at the shifted knots."""
    return np.linalg.inv(linear_matrix(np.arange(size) - KNOT_SHIFT, size))


def knot_filter(grid: Grid, device: torch.device) -> Separable:
    return Separable([knot_matrix(n) for n in grid.shape], device)


def sampled_once(knots: Tensor, indices: Tensor, rows: slice) -> Tensor:
    """What a `Warp` gives at the (3, ...) voxel indices of a slab, which are overwritten."""
    if rows is WHOLE:
        return Interpolation(knots.shape, indices.sub_(KNOT_SHIFT))(knots)
    sample = CellInterpolation(knots.shape, indices.sub_(KNOT_SHIFT))
    return sample(knots[sample.span])


class Warp(LinearOperator[Tensor, Tensor]):
    """Samples the knots of a volume on `grid` at φ(x). `origins_mm` is φ on nodes; `upsample` takes them to x."""

    def __init__(self, grid: Grid, origins_mm: Tensor, upsample: Resampler) -> None:
        self._source, self._target = grid.shape, upsample.shape
        self._slabs = slabs_of(upsample.shape, origins_mm)
        on_nodes = transform(np.linalg.inv(grid.affine), origins_mm) - KNOT_SHIFT
        self._whole = Interpolation(grid.shape, upsample(on_nodes)) if self._slabs == [WHOLE] else None
        if self._whole is None:
            indices_of = upsample.rows_of(on_nodes.nan_to_num_(0, 0, 0))
            # In one piece: slabs that were kept between passing ones would hold half as much memory again.
            cells, shares = room_for(upsample.shape)

            def part(rows: slice) -> CellInterpolation:
                return CellInterpolation(grid.shape, indices_of(rows), (cells[rows], shares[:, rows]))

            self._parts = list(in_threads(part, self._slabs))

    def __call__(self, knots: Tensor) -> Tensor:
        if self._whole is not None:
            return self._whole(knots)
        if knots.requires_grad:
            return torch.cat([sample(knots[..., sample.span, :, :]) for sample in self._parts], -3)
        warped = knots.new_empty(*knots.shape[:-3], *self._target)

        def fill(n: int) -> None:
            warped[..., self._slabs[n], :, :] = self._parts[n](knots[..., self._parts[n].span, :, :])

        list(in_threads(fill, range(len(self._slabs))))
        return warped

    def adjoint(self, values: Tensor) -> Tensor:
        return self.spread(lambda rows: values[..., rows, :, :])

    def spread(self, values: Rows) -> Tensor:
        """The adjoint, of values that are made slab by slab."""
        if self._whole is not None:
            return self._whole.adjoint(values(WHOLE))
        parts = in_threads(lambda n: self._parts[n].adjoint(values(self._slabs[n])).numpy(), range(len(self._slabs)))
        first = next(parts)
        total = np.zeros((*first.shape[:-3], *self._source), np.float32)
        # In order, so that the sum is the same in every run; and by numpy, which leaves the other threads alone.
        for sample, part in zip(self._parts, chain([first], parts), strict=True):
            total[..., sample.span, :, :] += part
        return torch.from_numpy(total)
