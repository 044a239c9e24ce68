"""The cine of a volume, φ* a."""

from __future__ import annotations

from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from ...core.geometry import Volume
from ...core.result import Result
from ...physics.resampling import Resampler, coverage, transform
from ...physics.slabs import joined
from ...physics.warp import sampled_once
from ..estimate import Estimate
from ..run import Run
from .result import assembled


def cine(run: Run, frame: int) -> Volume:
    """In the first series' intensities. It is blank where no series saw the tissue in the reference frame."""
    estimate = run.estimate
    region, origins_mm = estimate.model.region, estimate.origins_mm(frame)
    moved = estimate.kept(_measured_anatomy).clone() if origins_mm is None else _moved(estimate, origins_mm)
    return Volume(moved.clamp_(min=0).mul_(run.scans.scales[0]).cpu().numpy(), region)


def _measured_anatomy(estimate: Estimate) -> Tensor:
    assert estimate.anatomy is not None
    covers = (coverage(series.grid, estimate.model.region, estimate.device) for series in estimate.calibration.series)
    return reduce(torch.maximum, covers).mul_(estimate.anatomy)


def _measured_knots(estimate: Estimate) -> Tensor:
    return estimate.model.knots(estimate.kept(_measured_anatomy))


def _moved(estimate: Estimate, origins_mm: Tensor) -> Tensor:
    """It falls to 0 one voxel beyond the anatomy, whose faces the warp would draw out into streaks."""
    region, knots = estimate.model.region, estimate.kept(_measured_knots)
    on_nodes = transform(np.linalg.inv(region.affine), origins_mm).nan_to_num_(0, 0, 0)
    indices_of = Resampler(estimate.model.nodes, region, estimate.device).rows_of(on_nodes)

    def moved(rows: slice) -> Tensor:
        indices = indices_of(rows)
        beyond = ((along - (n - 1) / 2).abs_().sub_(n / 2) for along, n in zip(indices, region.shape, strict=True))
        in_view = reduce(torch.maximum, beyond).neg_().add_(1).clamp_(0, 1)
        return sampled_once(knots, indices, rows).mul_(in_view)

    return joined(moved, region.shape, origins_mm)


def result(run: Run) -> Result:
    return assembled(run.scans, run.estimate, partial(cine, run), run.preset.motion_mm, run.preset.squarings)
