"""From the solver's estimate to the volumes and figures of a result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import torch
from numpy.linalg import norm
from torch import Tensor

from ..core.geometry import Grid, Volume
from ..core.lazy import LazySequence
from ..core.misfit import Misfit
from ..core.result import Result
from ..motion.flow import invert
from ..physics.resampling import Resampler, positions_of, splines
from ..physics.separable import as_tensor
from ..physics.slabs import side_by_side
from ..physics.tags import Fading, Tag
from ..physics.warp import warp
from .anatomy import anatomy_knots
from .coarse_fit import CoarseFit, CoarseModel
from .run import Run
from .slice_cine import LastingAnatomy, with_unexplained
from .uncertainty import motion_error

KEPT_CINE_VOXELS = 30_000_000
"""A cine of slices is slow to make, and both its files and the report need it."""
CLEARLY_FITTED = 0.05
"""A residual of this share of the signal raises no check, whichever model it is measured with."""


def cine_frame(run: Run, frame: int) -> Volume:
    """In the first series' intensities."""
    estimate, origins_mm = run.estimate, run.estimate.origins_mm(frame)
    is_slices, model = estimate.calibration.unmeasured_lps is not None, estimate.model
    moved = run.kept(LastingAnatomy).voxels if is_slices else estimate.anatomy
    assert moved is not None
    if origins_mm is not None:
        knots = model.knots(moved) if is_slices else run.kept(anatomy_knots)
        moved = warp(model.region, origins_mm, Resampler(model.nodes, model.region, run.device))(knots)
    if is_slices:
        moved = with_unexplained(run, frame, moved)
    return Volume(moved.clamp(min=0).mul_(run.scans.scales[0]).cpu().numpy(), model.region)


def first_look(run: Run, frame: int) -> Volume:
    """A frame's cine so far, small enough to show at once."""
    cine = cine_frame(run, frame)
    step = 1 + (cine.voxels.size > 2_000_000)
    voxels = np.ascontiguousarray(cine.voxels[::step, ::step, ::step])
    return Volume(voxels, Grid(voxels.shape, cine.grid.affine * [step, step, step, 1]))


def result_of(run: Run) -> Result:
    """Frames are made when they are asked for, so that memory does not grow with their number."""
    estimate, count, device = run.estimate, run.scans.frame_count, run.device
    region, nodes = estimate.calibration.region, estimate.calibration.nodes
    grid = region.covering(run.preset.motion_mm if estimate.calibration.unmeasured_lps is None else 1.0)
    to_grid, rest_mm = splines(nodes, grid, device), estimate.model.rest_mm
    cine: Callable[[int], Volume] = partial(cine_frame, run)
    if estimate.calibration.unmeasured_lps is not None and np.prod(region.shape) * count < KEPT_CINE_VOXELS:
        cine = cache(cine)

    def field(displacement: Tensor) -> Volume:
        return Volume(to_grid(displacement).movedim(0, -1).contiguous().cpu().numpy(), grid)

    def to_reference(frame: int) -> Volume:
        return field(as_tensor(estimate.frames[frame].origins_mm, device) - rest_mm)

    half = nodes.covering(nodes.spacing_mm / 2)
    from_half, half_mm = splines(half, grid, device), positions_of(half, device)

    @lru_cache(maxsize=8)
    def inverse(frame: int) -> Tensor:
        origins_mm = estimate.origins_mm(frame)
        return (
            0 * half_mm
            if origins_mm is None
            else invert(origins_mm, nodes, estimate.frames[frame].rigid, half) - half_mm
        )

    def from_reference(frame: int) -> Volume:
        return Volume(from_half(inverse(frame)).movedim(0, -1).contiguous().cpu().numpy(), grid)

    series = [_series_info(run, s) for s in range(len(run.scans.series))]
    frames = [LazySequence(count, make) for make in (cine, to_reference, from_reference)]
    info = {"frames": count, "series": series, "through_plane_measured": estimate.calibration.unmeasured_lps is None}
    result = Result(cine(0), frames[0], frames[1], frames[2], info)
    for s, model in enumerate(estimate.calibration.series):
        for t, tag in enumerate(model.tags):
            if tag.bend_mm is not None:
                result.extras[f"tags/bend_{s}_{t}.nrrd"] = lambda bend=tag.bend_mm: bend  # type: ignore[misc]
    if (error := estimate.anatomy_error) is not None:
        result.extras["uncertainty/anatomy.nrrd"] = lambda: Volume(error * np.float32(run.scans.scales[0]), region)
        result.extras |= {f"uncertainty/motion_{n:02}.nrrd": partial(motion_error, run, n) for n in range(count)}
    return result


def _series_info(run: Run, s: int) -> dict[str, Any]:
    scan, known, scales = run.scans.series[s], run.estimate.calibration, run.scans.scales
    model, fading = known.series[s], [asdict(run.estimate.frames[n].fading[s]) for n in range(run.scans.frame_count)]
    tags = [_tag_info(tag) for tag in model.tags]
    if fading[-1]["recovered"] < 0 and model.tags[0].depth > 0.9:
        # The magnitude of a 180° tag hides its sign in the first frame. Tissue recovers upwards, which tells it.
        tags[0]["phase_rad"] = _wrapped(tags[0]["phase_rad"] + np.pi)
        for one in fading:
            one["recovered"] = -one["recovered"] - 2 * one["contrast"] * (1 - model.tags[0].depth)
    return {
        "name": scan.series.name,
        "files": list(scan.series.file_names or (file.name for file in scan.series.files)),
        "psf_sigma_mm": scan.in_file_order(model.psf.sigma_mm),
        "gain": model.gain * scales[s] / scales[0],
        "noise": model.noise * scales[s],
        "magnitude": "after_blur" if model.magnitude_last else "before_blur",
        "rician": model.rician,
        "tags": tags,
        "fading": fading,
        "alignment_lps": (model.grid.affine @ np.linalg.inv(scan.grid.affine)).round(7).tolist(),
        "at_bounds": known.at_bounds[s],
    }


def _tag_info(tag: Tag) -> dict[str, Any]:
    return {
        "direction_lps": tag.direction_lps.tolist(),
        "spacing_mm": tag.spacing_mm,
        "phase_rad": _wrapped(tag.phase_rad),
        "depth": tag.depth,
        "order": tag.order,
        "bend_rms_mm": 0.0 if tag.bend_mm is None else float(np.sqrt(np.mean(tag.bend_mm.voxels**2))),
    }


def _wrapped(angle: float) -> float:
    return float((angle + np.pi) % (2 * np.pi) - np.pi)


def misfits_of(run: Run) -> list[list[Misfit]]:
    """Indexed [frame][series]. Each is only as large as the motion's nodes."""
    run.kept(CoarseModel)
    return list(side_by_side(partial(misfit_of, run), range(run.scans.frame_count), run.device))


def misfit_of(run: Run, frame: int) -> list[Misfit]:
    fit, origins_mm, fading = CoarseFit(run, frame), run.estimate.origins_mm(frame), run.estimate.frames[frame].fading
    if not run.preset.fine_checks:
        misfits = _misfits(fit, origins_mm, fading)
        if all(norm(one.residual.voxels) < CLEARLY_FITTED * norm(one.signal.voxels) for one in misfits):
            return misfits
    fit.take_fine_residual(origins_mm, fading)
    return _misfits(fit, origins_mm, fading)


def _misfits(fit: CoarseFit, origins_mm: Tensor | None, fading: list[Fading]) -> list[Misfit]:
    coarse, operator = fit.coarse, fit.operator(origins_mm, fading)
    tissues, masks, misfits = operator.warped(coarse.anatomy, coarse.knots), fit.usable(origins_mm), []
    for s, view in enumerate(coarse.model.views):
        modulation, mask = operator.modulations[s], masks[s]
        predicted = view.blur(modulation * tissues[s])
        tags = predicted - view.blur(tissues[s]) * modulation.mean()
        error = fit.scans[s] - predicted
        pooled = coarse.pools[s](torch.stack([error.square(), predicted, tags.square(), torch.ones_like(error)]) * mask)
        enough = pooled[3] > 0.2 * pooled[3].max()
        residual, signal, tag_signal = (pooled[:3] / pooled[3].clamp(min=1e-6) * enough).clamp(min=0).cpu().numpy()
        volumes = [Volume(voxels, coarse.model.nodes) for voxels in (residual**0.5, signal, tag_signal**0.5)]
        misfits.append(Misfit(volumes[0], volumes[1], volumes[2], view.model.noise * coarse.noise_gains[s]))
    return misfits
