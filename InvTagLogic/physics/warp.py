"""The pullback (φ* a)(x) = a(φ(x)), by shifted linear interpolation (Blu, Thévenaz and Unser, 2004).

Plain linear interpolation blurs, which the solver would mistake for the scanner's PSF. Shifting the knots by a fifth
of a voxel removes that blur on average, keeps the values at the voxels exact, and costs one filter per volume.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.geometry import Grid
from ..moved import released_names
from ..optim.operators import LinearOperator
from .interpolation import Interpolation
from .matrices import linear_matrix
from .resampling import Resampler, transform
from .separable import Separable
from .slabs import WHOLE, in_threads, slabs_of

__getattr__ = released_names(__name__)

KNOT_SHIFT = (1 - 3**-0.5) / 2


def knot_matrix(size: int) -> np.ndarray:
    """Takes the voxels along one axis to the values at the shifted knots."""
    return np.linalg.inv(linear_matrix(np.arange(size) - KNOT_SHIFT, size))


def knot_filter(grid: Grid, device: torch.device) -> Separable:
    return Separable([knot_matrix(n) for n in grid.shape], device)


class Warp(LinearOperator[Tensor, Tensor]):
    """Samples the knots of a volume on `grid` at φ(x). `origins_mm` is φ on nodes; `upsample` takes them to x."""

    def __init__(self, grid: Grid, origins_mm: Tensor, upsample: Resampler) -> None:
        self._source, self._target = grid.shape, upsample.shape
        self._slabs = slabs_of(upsample.shape, origins_mm)
        indices_of = upsample.rows_of(transform(np.linalg.inv(grid.affine), origins_mm) - KNOT_SHIFT)

        def part(rows: slice) -> tuple[slice, Interpolation]:
            indices = indices_of(rows)
            if rows is WHOLE:
                return WHOLE, Interpolation(grid.shape, indices)
            low, high = np.nan_to_num(indices[0].aminmax()).clip(0, grid.shape[0] - 1).astype(int).tolist()
            stop = min(high + 2, grid.shape[0])
            indices[0] -= low
            return slice(low, stop), Interpolation((stop - low, *grid.shape[1:]), indices)

        self._parts = list(in_threads(part, self._slabs))

    def __call__(self, knots: Tensor) -> Tensor:
        if self._slabs == [WHOLE]:
            return self._parts[0][1](knots)
        if knots.requires_grad:
            return torch.cat([sample(knots[..., span, :, :]) for span, sample in self._parts], -3)
        warped = knots.new_empty(*knots.shape[:-3], *self._target)

        def fill(n: int) -> None:
            span, sample = self._parts[n]
            warped[..., self._slabs[n], :, :] = sample(knots[..., span, :, :])

        list(in_threads(fill, range(len(self._slabs))))
        return warped

    def adjoint(self, values: Tensor) -> Tensor:
        if self._slabs == [WHOLE]:
            return self._parts[0][1].adjoint(values)
        total = values.new_zeros(*values.shape[:-3], *self._source)
        spread = in_threads(
            lambda n: self._parts[n][1].adjoint(values[..., self._slabs[n], :, :]), range(len(self._slabs))
        )
        # In order, so that the sum is the same in every run; and by numpy, which leaves the other threads alone.
        for (span, _), part in zip(self._parts, spread, strict=True):
            total.numpy()[..., span, :, :] += part.numpy()
        return total
