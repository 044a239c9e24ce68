"""From the solver's estimate to the volumes and figures of a result."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import asdict
from functools import lru_cache, partial
from typing import Any

import numpy as np
from torch import Tensor

from ...core.geometry import Volume
from ...core.lazy import LazySequence
from ...core.result import Result
from ...motion.flow import invert
from ...physics.resampling import positions_of, splines
from ...physics.separable import as_tensor
from ...physics.tags import Fading, Tag
from ..estimate import Calibration, Estimate
from ..scans import Scans
from ..tracking.tracker import motion_uncertainty


def assembled(
    scans: Scans, estimate: Estimate, cine: Callable[[int], Volume], motion_mm: float, squarings: int
) -> Result:
    """Frames are made when they are asked for, so that memory does not grow with their number."""
    count, device = scans.frame_count, scans.device
    known = estimate.calibration
    region, nodes = known.region, known.nodes
    grid = region.covering(motion_mm)
    to_grid, rest_mm = splines(nodes, grid, device), estimate.model.rest_mm

    def field(displacement: Tensor) -> Volume:
        return Volume(to_grid(displacement).movedim(0, -1).contiguous().cpu().numpy(), grid)

    def to_reference(frame: int) -> Volume:
        return field(as_tensor(estimate.frames[frame].origins_mm, device) - rest_mm)

    half = nodes.covering(nodes.spacing_mm / 2)
    from_half, half_mm = splines(half, grid, device), positions_of(half, device)

    @lru_cache(maxsize=8)
    def inverse(frame: int) -> Tensor:
        origins_mm = estimate.origins_mm(frame)
        if origins_mm is None:
            return 0 * half_mm
        return invert(origins_mm, nodes, estimate.frames[frame].rigid, half) - half_mm

    def from_reference(frame: int) -> Volume:
        return Volume(from_half(inverse(frame)).movedim(0, -1).contiguous().cpu().numpy(), grid)

    series = [
        series_info(scans, known, s, [estimate.frames[n].fading[s] for n in range(count)])
        for s in range(len(scans.series))
    ]
    frames = [LazySequence(count, make) for make in (cine, to_reference, from_reference)]
    info = {"frames": count, "series": series, "through_plane_measured": estimate.calibration.unmeasured_lps is None}
    result = Result(cine(0), frames[0], frames[1], frames[2], info | {"tracking": "intensity"}, bends_of(known))
    if (error := estimate.anatomy_error) is not None:
        result.extras["uncertainty/anatomy.nrrd"] = lambda: Volume(error * np.float32(scans.scales[0]), region)
        for n in range(count):
            result.extras[f"uncertainty/motion_{n:02}.nrrd"] = partial(motion_uncertainty, estimate, squarings, n)
    return result


def bends_of(known: Calibration) -> dict[str, Callable[[], Volume | str]]:
    return {
        f"tags/bend_{s}_{t}.nrrd": partial(copy, tag.bend_mm)
        for s, model in enumerate(known.series)
        for t, tag in enumerate(model.tags)
        if tag.bend_mm is not None
    }


def series_info(scans: Scans, known: Calibration, s: int, fadings: list[Fading]) -> dict[str, Any]:
    scan, scales = scans.series[s], scans.scales
    model, fading = known.series[s], [asdict(one) for one in fadings]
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
