"""The cine of a volume, φ* a."""

from __future__ import annotations

from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from ...core.geometry import Volume
from ...core.result import Result
from ...physics.resampling import Resampler, coverage, transform
from ...physics.separable import as_tensor
from ...physics.slabs import joined
from ..estimate import Estimate
from ..run import Run
from .result import assembled


def cine(run: Run, frame: int) -> Volume:
    """In the first series' intensities. It is blank where no series saw the tissue in the reference frame."""
    estimate = run.estimate
    moved = estimate.kept(_measured_anatomy)
    if (origins_mm := estimate.origins_mm(frame)) is not None:
        moved = estimate.warp(frame)(estimate.kept(_measured_knots)).mul_(_began_in_view(estimate, origins_mm))
    return Volume(moved.clamp(min=0).mul_(run.scans.scales[0]).cpu().numpy(), estimate.model.region)


def _measured_anatomy(estimate: Estimate) -> Tensor:
    assert estimate.anatomy is not None
    covers = (coverage(series.grid, estimate.model.region, estimate.device) for series in estimate.calibration.series)
    return reduce(torch.maximum, covers).mul_(estimate.anatomy)


def _measured_knots(estimate: Estimate) -> Tensor:
    return estimate.model.knots(estimate.kept(_measured_anatomy))


def _began_in_view(estimate: Estimate, origins_mm: Tensor) -> Tensor:
    """1 within the anatomy's voxels, falling to 0 one voxel beyond. The warp would draw its faces out into streaks."""
    region = estimate.model.region
    half = as_tensor(np.reshape(region.shape, (3, 1, 1, 1)) / 2, estimate.device)
    off_centre = transform(np.linalg.inv(region.affine), origins_mm) + 0.5 - half
    rows_of = Resampler(estimate.model.nodes, region, estimate.device).rows_of(off_centre)

    def share(rows: slice) -> Tensor:
        i, j, k = rows_of(rows).abs_().sub_(half)
        return torch.maximum(torch.maximum(i, j), k).neg_().add_(1).clamp_(0, 1)

    return joined(share, region.shape, origins_mm)


def result(run: Run) -> Result:
    return assembled(run.scans, run.estimate, partial(cine, run), run.preset.motion_mm, run.preset.squarings)
