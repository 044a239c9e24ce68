"""The step that fits each series' blur, gain, noise and tag depth, on a block of the first frame."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..core.geometry import Grid
from ..physics.forward import SeriesModel, cropped
from ..physics.resampling import positions_of, sample_at
from ..physics.tags import UNFOLDED_DEPTH
from .alignment import Outline, outline_of
from .estimate import Update
from .marginal import MarginalFit
from .run import Run
from .unknowns import Unknown, unknowns_of
from .warm_start import earlier_blur

CLEARLY_BETTER = 0.9
ROUGH_SIDE = 34
NEARLY_WHOLE = 1.8
"""Up to this many times the block's side, a scan's own spectrum gives the tags' spacing less well than the block."""
LEAST_EDGES_PER_MM = 0.0025


def fit_blur(run: Run, frame: int) -> Update:
    known = run.estimate.calibration
    scans = [run.scans.read(s, 0) for s in range(len(known.series))]
    outlines = [outline_of(scan, model) for scan, model in zip(scans, known.series, strict=True)]
    sides = min(ROUGH_SIDE, run.preset.calibration_side), run.preset.calibration_side
    blocks = [_richest_block(known.region, outlines, side) for side in sides]
    is_whole = max(known.region.shape) < NEARLY_WHOLE * max(blocks[1].shape)
    unknowns = [u for s, model in enumerate(known.series) for u in unknowns_of(s, model, blocks[1], is_whole)]
    series = _fitted(run, scans, known.series, blocks, unknowns)
    at_bounds = [sorted({u.name for u in unknowns if u.series == s and u.is_at_bound(m)}) for s, m in enumerate(series)]
    return replace(known, series=series, at_bounds=at_bounds).update()


def _richest_block(region: Grid, outlines: list[Outline], side: int) -> Grid:
    """The block of about side³ voxels that holds the most tissue in every series."""
    shape = np.array(region.shape)
    size = np.minimum(shape, side if shape.min() > 1 else 2.5 * side).astype(int)
    lattice = region.covering(4 * region.spacing_mm)
    points = positions_of(lattice, outlines[0].channels.device)
    seen = torch.stack([sample_at(outline.channels, outline.grid, points) for outline in outlines])
    tissue, edges = (
        ndimage.uniform_filter(part.cpu().numpy(), np.maximum(size // 4, 1), mode="constant")
        for part in (seen[:, 0].amin(0).clamp(0, 0.2), seen[0, 2:].norm(dim=0))
    )
    richness = tissue - 1e-4 * np.linalg.norm(lattice.all_positions() - region.centre_mm, axis=-1)
    if edges.flat[richness.argmax()] < LEAST_EDGES_PER_MM:
        richness = tissue * edges  # the inside of a uniform phantom shows no blur
    best = np.unravel_index(richness.argmax(), richness.shape)
    first = np.rint(region.indices(lattice.positions(np.array(best))) - size / 2).clip(0, shape - size).astype(int)
    return cropped(region, tuple(slice(a, a + n) for a, n in zip(first, size, strict=True)))


def _fitted(
    run: Run, scans: list[Tensor], series: list[SeriesModel], blocks: list[Grid], unknowns: list[Unknown]
) -> list[SeriesModel]:
    """Most steps are taken on a small block, and the last few on a larger one."""
    steps, magnitude = run.preset.calibration_steps, run.scans.are_magnitudes
    if run.start is not None:
        fit = MarginalFit(scans, earlier_blur(run, run.start, series), blocks[1], run.seed)
        fit.fit(unknowns, steps, (0, 2))
    else:
        fit = _rough_fit(MarginalFit(scans, series, blocks[0], run.seed), unknowns, steps, magnitude)
        run.report(0.5)
        if np.prod(blocks[1].shape) > 1.5 * np.prod(blocks[0].shape):
            spectrum, fit = fit.spectrum, MarginalFit(scans, fit.series, blocks[1], run.seed)
            fit.spectrum = spectrum
            fit.fit(unknowns, steps, (0, 3))
    pairs = zip(scans, fit.series, strict=True)
    return [replace(model, rician=magnitude and _has_noise_floor(scan, model)) for scan, model in pairs]


def _rough_fit(fit: MarginalFit, unknowns: list[Unknown], steps: int, are_magnitudes: bool) -> MarginalFit:
    """A scanner takes the magnitude after the blur, and the paper's model before it. The better fit tells which."""
    fit.fit(unknowns, steps, (0, 2))
    if not are_magnitudes or max(tag.depth for model in fit.series for tag in model.tags) < UNFOLDED_DEPTH:
        return fit
    other = fit.with_other_magnitude()
    for one in (fit, other):
        one.fit(unknowns, 3)
    return other if _typical_error(other) < CLEARLY_BETTER * _typical_error(fit) else fit


def _typical_error(fit: MarginalFit) -> float:
    return float(np.exp(np.mean([np.log(np.hypot(model.noise, 0.003)) for model in fit.series])))


def _has_noise_floor(scan: Tensor, model: SeriesModel) -> bool:
    """Magnitude noise is never near zero for long. Air that is so was masked, or the fitted noise is model error."""
    return model.noise > 0.004 and float((scan < 0.2 * model.noise).float().mean()) < 0.05
