"""The cine of slices. Blood and tissue that passes through the plane are not in the reference frame, so what the
warped anatomy leaves unexplained is put back from the scans, without its tags."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from ...core.geometry import Volume
from ...core.result import Result
from ...physics.resampling import Resampler, window
from ..run import Run
from ..tracking.slice_waves import fine_detail, in_plane
from .result import assembled

KEPT_CINE_VOXELS = 30_000_000
"""A cine of slices is slow to make, and both its files and the report need it."""
MOTION_MM = 1.0


def cine(run: Run, frame: int) -> Volume:
    model, moved = run.estimate.model, run.kept(PersistentAnatomy).voxels
    moved = with_unexplained(run, frame, run.estimate.warp(frame)(model.knots(moved)) if frame else moved)
    return Volume(moved.clamp(min=0).mul_(run.scans.scales[0]).cpu().numpy(), model.region)


def result(run: Run) -> Result:
    make = partial(cine, run)
    is_small = np.prod(run.estimate.model.region.shape) * run.scans.frame_count < KEPT_CINE_VOXELS
    return assembled(run.scans, run.estimate, cache(make) if is_small else make, MOTION_MM, run.preset.squarings)


class PersistentAnatomy:
    """One frame's anatomy also holds what the model gets wrong about real tags, as grain.

    That fades with the tags, so fine detail is kept as far as the last frame still shows it.
    """

    def __init__(self, run: Run) -> None:
        estimate, last = run.estimate, max(run.estimate.frames)
        model, anatomy = estimate.model, estimate.anatomy
        assert anatomy is not None
        period = in_plane(model.region, estimate.calibration.unmeasured_lps, model.views[0].model.tags[0].spacing_mm)
        broad = anatomy - fine_detail(anatomy, period)
        operator = model.frame(estimate.origins_mm(last), estimate.frames[last].fading, anatomy)
        shown = expected = 0.0
        for s, (full, without) in enumerate(zip(operator(anatomy), operator(broad), strict=True)):
            detail = full.abs() - without.abs()
            shown += float((detail * (run.scans.read_within(model, last, s) - without.abs())).nansum())
            expected += float(detail.square().sum())
        self.trust = float(np.clip(shown / max(expected, 1e-12), 0, 1))
        self.voxels = torch.lerp(broad, anatomy, self.trust)


def with_unexplained(run: Run, frame: int, warped: Tensor) -> Tensor:
    """`warped` is the persistent anatomy at this frame's positions."""
    estimate, persistent, extra = run.estimate, run.kept(PersistentAnatomy), torch.zeros_like(warped)
    model, origins_mm = estimate.model, estimate.origins_mm(frame)
    operator = model.frame(origins_mm, estimate.frames[frame].fading, persistent.voxels)
    for s, (view, predicted) in enumerate(zip(model.views, operator.each(persistent.voxels), strict=True)):
        residual = (run.scans.read_within(model, frame, s) - predicted.abs()).nan_to_num_() / operator.modulations[
            s
        ].abs().mean()
        extra += Resampler(view.samples, model.region, run.device)(residual[None])[0] / len(model.views)
    # Filtering would make the anatomy's own edges ring, so the part that is trusted is left out of it.
    clean = persistent.trust * warped
    rest, to_region = warped - clean + extra, Resampler(model.nodes, model.region, run.device)
    for view in model.views:
        period = in_plane(model.region, estimate.calibration.unmeasured_lps, view.model.tags[0].spacing_mm)
        moved, printed = (
            to_region(torch.stack([tag.angle(positions_mm) for tag in view.model.tags]))
            for positions_mm in (model.rest_mm if origins_mm is None else origins_mm, model.rest_mm)
        )
        # Still tissue beside the heart is not followed, and keeps the lines as they were printed.
        for angles, widening in ((moved, 1.0), (printed, 1.5)):
            detail = fine_detail(rest, period)
            rest = rest - detail + _notched(detail, angles, widening * period)
        # The median leaves a trace of the lines, which so wide a window takes out with little ringing.
        rest = _notched(rest, printed, 6 * period)
    return clean + rest


def _notched(image: Tensor, angles: Tensor, period: np.ndarray) -> Tensor:
    for angle, width in _carriers(angles):
        waves, smooth = torch.stack([angle.cos(), angle.sin()]), window(width * period, image)
        image = image - 2 * (smooth(waves * (image - smooth(image))) * waves).sum(0)
    return image


def _carriers(angles: Tensor) -> Iterator[tuple[Tensor, float]]:
    """Each wave that the tags make, and the window in periods over which its local strength is measured."""
    for angle in angles:
        yield angle, 0.6
        yield 2 * angle, 1.0
    for first, second in combinations(angles, 2):
        yield first + second, 1.0
        yield first - second, 1.0
