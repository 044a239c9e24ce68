"""The cine of slices. Blood and tissue that passes through the plane are not in the reference frame, so what the
warped anatomy leaves unexplained is put back from the scans, without its tags."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import torch
from torch import Tensor

from ..physics.forward import SeriesView
from ..physics.matrices import gaussian_matrix
from ..physics.resampling import Resampler, between
from .anatomy import read_cropped
from .run import Run

WINDOW_PERIODS = 0.7
"""The tags' amplitude and phase are measured in a Gaussian window of this many periods."""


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
        # Tissue that the motion does not follow keeps the lines that were printed, so both sets are removed.
        for positions_mm in [model.rest_mm] if origins_mm is None else [origins_mm, model.rest_mm]:
            angles = to_region(torch.stack([tag.angle(positions_mm) for tag in view.model.tags]))
            share = 1.0 if positions_mm is origins_mm or origins_mm is None else 3.0
            for angle, width in _carriers(angles):
                cine = _notched(run, view, cine, angle, share * width)
    return cine


def _carriers(angles: Tensor) -> Iterator[tuple[Tensor, float]]:
    """Each wave that the tags make, and how wide a window it takes. The weaker ones may cost less of the edges."""
    for angle in angles:
        yield angle, 1.0
        yield 2 * angle, 1.5
    for first, second in combinations(angles, 2):
        yield first + second, 1.5
        yield first - second, 1.5


def _notched(run: Run, view: SeriesView, image: Tensor, angle: Tensor, width: float) -> Tensor:
    region = run.estimate.model.region
    sigmas = width * WINDOW_PERIODS * view.model.tags[0].spacing_mm / region.spacing_mm
    sigmas[abs(region.axes.T @ run.estimate.calibration.unmeasured_lps) > 0.5] = 1.0
    window = between(region, region, lambda at, n, axis: gaussian_matrix(at, n, sigmas[axis]), run.device)
    waves = torch.stack([angle.cos(), angle.sin()])
    return image - 2 * (window(waves * (image - window(image))) * waves).sum(0)
