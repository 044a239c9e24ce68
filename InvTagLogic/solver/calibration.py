"""The first step: find each series' tags, position, blur, gain and noise from the first frame alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..errors import InputError
from ..geometry import Grid, Volume
from ..lazy import LazySequence
from ..physics.blur import Psf
from ..physics.forward import SeriesModel, cropped
from ..physics.resampling import positions_of, sample_at
from .alignment import Outline, align
from .estimate import Calibration, Update
from .marginal import ADDED_NOISE, MarginalFit
from .run import Run
from .scans import Scans, shared_region
from .tag_search import find_tag
from .unknowns import Unknown, unknowns_of

LEAST_SPAN = 0.3
"""The smallest singular value of the tag directions; 1 if they are at right angles."""
ALIGNMENT_NOISE_MM = 0.7
MOST_MISALIGNMENT_MM = 15.0


def calibrate(run: Run, frame: int) -> Update:
    scans = [run.scans.read(s, 0) for s in range(len(run.scans.series))]
    series = [with_tags(run, s, scan) for s, scan in enumerate(scans)]
    check_directions(run.scans, series)
    run.report(0.3)
    sigma_mm = 0.6 * max(tag.spacing_mm for model in series for tag in model.tags)
    outlines = [Outline(scan, model.grid, sigma_mm) for scan, model in zip(scans, series, strict=True)]
    moves = [None, *(_misalignment(outline, outlines[0]) for outline in outlines[1:])]
    series = [model if move is None else model.moved(move) for model, move in zip(series, moves, strict=True)]
    region = shared_region([model.grid for model in series])
    pitch_mm = float(region.spacing_mm.min())
    unknowns = [u for s, model in enumerate(series) for u in unknowns_of(s, model, pitch_mm, moves[s] is not None)]
    series = _fitted(run, scans, series, _richest_block(region, outlines, run.preset.calibration_side), unknowns)
    at_bounds = [sorted({u.name for u in unknowns if u.series == s and u.is_at_bound(m)}) for s, m in enumerate(series)]
    nodes = region.covering(run.preset.node_mm, run.preset.node_mm)
    return Calibration(series, region, nodes, at_bounds).update()


def with_tags(run: Run, index: int, first: Tensor) -> SeriesModel:
    """A series with the tags that its spectrum shows, and a first guess at its blur."""
    scan = run.scans.series[index]

    def volume(voxels: Tensor) -> Volume:
        return Volume(voxels.nan_to_num().cpu().numpy(), scan.grid)

    later = LazySequence(min(2, run.scans.frame_count - 1), lambda n: volume(run.scans.read(index, n + 1)))
    tag = find_tag(volume(first), later, run.tag_spacing_hint_mm or scan.series.tag_spacing_hint_mm, run.seed)
    if tag is None:
        raise InputError(
            f"The first frame of {scan.label} shows no tags. Give tagged scans whose first frame follows the "
            "tagging pulse, with a spacing of 4 to 26 mm."
        )
    sigma_mm = tuple(slab / 12**0.5 if slab else 1.0 for slab in scan.slab_mm)
    return SeriesModel(scan.grid, Psf(sigma_mm, scan.slab_mm), (tag,), noise=0.015)


def check_directions(scans: Scans, series: list[SeriesModel]) -> None:
    directions = np.array([tag.direction_lps for model in series for tag in model.tags])
    if len(directions) < 3 or np.linalg.svd(directions, compute_uv=False)[2] < LEAST_SPAN:
        found = "; ".join(
            f"{scan.label} along LPS {np.round(model.tags[0].direction_lps, 2) + 0}"
            for scan, model in zip(scans.series, series, strict=True)
        )
        raise InputError(f"The tags do not span three directions: {found}. Give three series tagged across each other.")


def _misalignment(moving: Outline, fixed: Outline) -> np.ndarray | None:
    """Where a series really lies, or None if the header's position is as good as the estimate."""
    rigid = align(moving, fixed)
    centre_mm = moving.grid.centre_mm
    shift_mm = rigid[:3, :3] @ centre_mm + rigid[:3, 3] - centre_mm
    arms_mm = (moving.grid.corners_mm - centre_mm) / 2
    if np.linalg.norm(arms_mm @ (rigid[:3, :3] - np.eye(3)).T, axis=1).max() < 1.5 * ALIGNMENT_NOISE_MM:
        rigid = np.eye(4)
        rigid[:3, 3] = shift_mm
        if np.linalg.norm(shift_mm) < ALIGNMENT_NOISE_MM / 2:
            return None
    return rigid if np.linalg.norm(shift_mm) < MOST_MISALIGNMENT_MM else None


def _richest_block(region: Grid, outlines: list[Outline], side: int) -> Grid:
    """The block of about side³ voxels that holds the most tissue in every series."""
    shape = np.array(region.shape)
    size = np.minimum(shape, side if shape.min() > 1 else 3 * side)
    lattice = region.covering(4 * region.spacing_mm)
    points = positions_of(lattice, outlines[0].channels.device)
    seen = torch.stack([sample_at(outline.channels[:1], outline.grid, points)[0] for outline in outlines]).amin(0)
    richness = ndimage.uniform_filter(seen.clamp(0, 0.2).cpu().numpy(), np.maximum(size // 4, 1), mode="constant")
    distance = np.linalg.norm(lattice.all_positions() - region.centre_mm, axis=-1)
    best = np.unravel_index(np.argmax(richness - 1e-4 * distance), richness.shape)
    first = np.rint(region.indices(lattice.positions(np.array(best))) - size / 2).clip(0, shape - size).astype(int)
    return cropped(region, tuple(slice(a, a + n) for a, n in zip(first, size, strict=True)))


def _fitted(
    run: Run, scans: list[Tensor], series: list[SeriesModel], block: Grid, unknowns: list[Unknown]
) -> list[SeriesModel]:
    steps = run.preset.calibration_steps
    fit = MarginalFit(scans, series, block, run.seed)
    fit.fit(unknowns, steps)
    run.report(0.7)
    if any(bool((scan < -1e-3).any()) for scan in scans):
        return fit.series
    # With no negative voxel these may be magnitude images, whose sign went after the blur and not before it.
    if max(tag.depth for model in fit.series for tag in model.tags) > 0.52:
        other = fit.with_magnitude_last()
        other.fit(unknowns, steps // 2)
        fit = min(fit, other, key=lambda one: np.prod([np.hypot(model.noise, ADDED_NOISE) for model in one.series]))
    return [replace(model, rician=_has_noise_floor(scan, model)) for scan, model in zip(scans, fit.series, strict=True)]


def _has_noise_floor(scan: Tensor, model: SeriesModel) -> bool:
    """Magnitude noise is never near zero for long. Air that is so was masked, or the fitted noise is model error."""
    return model.noise > ADDED_NOISE and float((scan < 0.2 * model.noise).float().mean()) < 0.05
