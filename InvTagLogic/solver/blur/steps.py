"""γ ← argmin L (line 5 of Algorithm 1), with each series' gain, noise and tag depth, on a block of the first frame."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ...core.geometry import Grid
from ...motion.alignment import Outline, outline_of
from ...physics.forward import SeriesModel, cropped
from ...physics.resampling import positions_of, sample_at
from ...physics.tags import UNFOLDED_DEPTH
from ..estimate import Update
from ..run import Run
from ..warm_start import with_earlier_blur
from .marginal_likelihood import MarginalFit
from .parameters import Parameter, parameters_of

CLEARLY_BETTER = 0.9
"""The ratio of errors at which the other order of blur and magnitude is taken."""
ROUGH_SIDE = 34
"""In voxels, of the small block on which most steps are taken."""
REPORTED_SIDE, REPORTED_STEPS = 22, 3
"""Where no anatomy is deconvolved, the blur is only reported, and a rough fit will do."""
NEARLY_WHOLE = 1.8
"""Up to this many times the block's side, a scan's own spectrum gives the tags' spacing less well than the block."""
LEAST_EDGES_PER_MM = 0.0025
"""A block with less gradient than this, such as the inside of a uniform phantom, shows no blur."""
LEAST_FLOOR = 0.004
"""The floor of weaker noise is within the model's own error."""


def fit_blur(run: Run, frame: int) -> Update:
    known = run.estimate.calibration
    scans = [run.scans.read(s, 0) for s in range(len(known.series))]
    outlines = [outline_of(scan, model) for scan, model in zip(scans, known.series, strict=True)]
    sides = min(ROUGH_SIDE, run.preset.calibration_side), run.preset.calibration_side
    steps, magnitude = run.preset.calibration_steps, run.scans.are_magnitudes
    if not known.kind.keeps_tissue:
        sides, steps = (min(REPORTED_SIDE, sides[0]),) * 2, min(REPORTED_STEPS, steps)
    blocks = [_richest_block(known.region, outlines, side) for side in sides]
    is_whole = max(known.region.shape) < NEARLY_WHOLE * max(blocks[1].shape)
    parameters = [p for s, model in enumerate(known.series) for p in parameters_of(s, model, blocks[1], is_whole)]
    if run.start is not None:
        fit = MarginalFit(scans, with_earlier_blur(run.scans, run.start, known.series), blocks[1], run.seed)
        fit.fit(parameters, steps, (0, 2))
    else:
        fit = MarginalFit(scans, known.series, blocks[0], run.seed)
        if known.kind.keeps_tissue:
            fit = _rough_fit(fit, parameters, steps, magnitude)
        else:
            fit.fit(parameters, steps)
        run.report(0.5)
        if np.prod(blocks[1].shape) > 1.5 * np.prod(blocks[0].shape):
            spectrum, fit = fit.spectrum, MarginalFit(scans, fit.series, blocks[1], run.seed)
            fit.spectrum = spectrum
            fit.fit(parameters, steps, (0, 3))
    pairs = zip(scans, fit.series, strict=True)
    series = [replace(model, rician=magnitude and _has_noise_floor(scan, model)) for scan, model in pairs]
    at_bounds = [
        sorted({p.name for p in parameters if p.series == s and p.is_at_bound(m)}) for s, m in enumerate(series)
    ]
    return Update(calibration=replace(known, series=series, at_bounds=at_bounds))


def refit_blur(run: Run, frame: int) -> Update:
    """Bent tags are refined against the blur, and the first fit has taken up some of their error as blur and gain."""
    is_bent = any(tag.bend_mm is not None for series in run.estimate.calibration.series for tag in series.tags)
    return fit_blur(run, frame) if is_bent else Update()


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
        richness = tissue * edges
    best = np.unravel_index(richness.argmax(), richness.shape)
    first = np.rint(region.indices(lattice.positions(np.array(best))) - size / 2).clip(0, shape - size).astype(int)
    return cropped(region, tuple(slice(a, a + n) for a, n in zip(first, size, strict=True)))


def _rough_fit(fit: MarginalFit, parameters: list[Parameter], steps: int, are_magnitudes: bool) -> MarginalFit:
    """A scanner takes the magnitude after the blur, and the paper's model before it. The better fit tells which."""
    fit.fit(parameters, steps, (0, 2))
    if not are_magnitudes or max(tag.depth for model in fit.series for tag in model.tags) < UNFOLDED_DEPTH:
        return fit
    other = fit.with_other_magnitude()
    for one in (fit, other):
        one.fit(parameters, 3)
    return other if _typical_error(other) < CLEARLY_BETTER * _typical_error(fit) else fit


def _typical_error(fit: MarginalFit) -> float:
    return float(np.exp(np.mean([np.log(np.hypot(model.noise, 0.003)) for model in fit.series])))


def _has_noise_floor(scan: Tensor, model: SeriesModel) -> bool:
    """Magnitude noise is never near zero for long. Air that is so was masked, or the fitted noise is model error."""
    return model.noise > LEAST_FLOOR and float((scan < 0.2 * model.noise).float().mean()) < 0.05
