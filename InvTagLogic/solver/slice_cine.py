"""The cine of slices. Blood and tissue that passes through the plane are not in the reference frame, so what the
warped anatomy leaves unexplained is put back from the scans, without its tags."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import torch
from torch import Tensor

from ..physics.resampling import Resampler
from .anatomy import read_cropped
from .phase_fit import fine_detail, in_plane, window
from .run import Run


def with_unexplained(run: Run, frame: int, warped: Tensor) -> Tensor:
    """`warped` is the anatomy at this frame's positions."""
    estimate, extra = run.estimate, torch.zeros_like(warped)
    model, origins_mm = estimate.model, estimate.origins_mm(frame)
    assert estimate.anatomy is not None
    operator = model.frame(origins_mm, estimate.frames[frame].fading, estimate.anatomy)
    for s, (view, predicted) in enumerate(zip(model.views, operator.each(estimate.anatomy), strict=True)):
        residual = (read_cropped(run, frame, s) - predicted.abs()).nan_to_num_() / operator.modulations[s].abs().mean()
        extra += Resampler(view.samples, model.region, run.device)(residual[None])[0] / len(model.views)
    cine, to_region = warped + extra, Resampler(model.nodes, model.region, run.device)
    for view in model.views:
        period = in_plane(model.region, estimate.calibration.unmeasured_lps, view.model.tags[0].spacing_mm)
        # Tissue that the motion does not follow keeps the lines as they were printed, so both sets are removed.
        for positions_mm, widening in [(model.rest_mm if origins_mm is None else origins_mm, 1), (model.rest_mm, 3)]:
            detail = fine_detail(cine, period)
            cine = cine - detail
            for angle, width in _carriers(to_region(torch.stack([t.angle(positions_mm) for t in view.model.tags]))):
                waves, smooth = torch.stack([angle.cos(), angle.sin()]), window(widening * width * period, cine)
                detail = detail - 2 * (smooth(waves * detail) * waves).sum(0)
            cine += detail
    return cine


def _carriers(angles: Tensor) -> Iterator[tuple[Tensor, float]]:
    """Each wave that the tags make, and the window in periods over which its local strength is measured."""
    for angle in angles:
        yield angle, 0.6
        yield 2 * angle, 1.0
    for first, second in combinations(angles, 2):
        yield first + second, 1.0
        yield first - second, 1.0
