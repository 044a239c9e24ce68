"""a ← argmax p(a | g) (line 7 of Algorithm 1), from the first frame or from several."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ...hardware.allocator import returning_large_arrays
from ...physics.forward import ForwardModel
from ...physics.noise import without_floor
from ...physics.resampling import Resampler, coverage, gaussian_between
from ...priors.prior import GuidedPrior, NonNegative, Prior
from ..estimate import Estimate, Update
from ..run import Run
from .likelihood import DataTerm, Observed
from .samplers import GuidedSampler, Sampler, SplittingSampler
from .settings import AnatomySettings

LEAST_NOISE = WARP_ERROR = 0.003
"""The forward model's own error, and what interpolation adds to it in a frame that has moved."""
NOISY = 0.018
"""Above this, noise in the first anatomy would pass for tags, so the prior is worth its time."""
FIRST_DAMPING, REFIT_DAMPING, GUIDED_DAMPING = (0.05, 0.003), (1e-3, 3e-5), (1.3e-3, 3e-4)
"""Of fine detail, in the first and last round. One frame alone fixes far less of it."""
USUAL_ERRORS = 1.5
"""All frames share the anatomy's own error. Only what a frame has beyond so many times the usual counts against it."""
LOW_PASS_PERIODS, LOW_PASS_PITCH_MM = 0.45, 4.0
"""A Gaussian of this many tag periods leaves 2% of the tags."""


class ScanReader(Protocol):
    """What the anatomy needs of `Scans`."""

    frame_count: int

    def read_within(self, model: ForwardModel, frame: int, series: int) -> Tensor: ...


def first_anatomy(run: Run, frame: int, clears_air: bool = True) -> Update:
    sampler, prior = first_sampler(run.estimate, run.prior, run.preset, clears_air)
    return sampled(run, sampler, prior, [0], low_pass_mean(run.scans, run.estimate.model))


def first_sampler(
    estimate: Estimate, prior: Prior, settings: AnatomySettings, clears_air: bool = True
) -> tuple[Sampler, Prior]:
    """Least squares on the first frame, stopped early. Tracking needs no more, unless the scans are noisy."""
    noise = max(series.noise for series in estimate.calibration.series)
    plain = NonNegative(1.5 * noise * clears_air)
    prior, sigmas = (prior, (4 * noise, 2.5 * noise)) if noise > NOISY else (plain, (0.3, 0.06))
    return SplittingSampler(sigmas, FIRST_DAMPING, settings.first_rounds, steps=3, prior_weight=0.1), prior


def refit_anatomy(run: Run, frame: int) -> Update:
    preset, start = run.preset, run.estimate.anatomy
    assert start is not None
    run.forget()  # this step sets the peak of memory, and outdates all that is kept
    sampler = guided_sampler(preset) if isinstance(run.prior, GuidedPrior) else splitting_sampler(preset)
    with returning_large_arrays():
        return sampled(run, sampler, run.prior, anatomy_frames(run.scans, run.estimate, preset), start)


def splitting_sampler(settings: AnatomySettings) -> SplittingSampler:
    sigmas = settings.first_sigma, settings.last_sigma
    return SplittingSampler(sigmas, REFIT_DAMPING, settings.refit_rounds, settings.refit_steps, settings.prior_weight)


def guided_sampler(settings: AnatomySettings) -> GuidedSampler:
    sigmas = settings.first_sigma, settings.last_sigma
    return GuidedSampler(sigmas, GUIDED_DAMPING, settings.guided_steps, settings.prior_weight)


def sampled(run: Run, sampler: Sampler, prior: Prior, frames: Sequence[int], start: Tensor) -> Update:
    """The step that every anatomy step is a case of."""
    data, generator = likelihood_of(run.scans, run.estimate, frames, run.seed), torch.Generator().manual_seed(run.seed)
    return Update(anatomy=sampler(data, prior, start, generator, run.report).clamp(min=0).cpu().numpy())


def anatomy_frames(scans: ScanReader, estimate: Estimate, settings: AnatomySettings) -> list[int]:
    count = min(scans.frame_count, settings.anatomy_frames) if estimate.calibration.kind.keeps_tissue else 1
    return np.linspace(0, scans.frame_count - 1, count).round().astype(int).tolist()


def likelihood_of(scans: ScanReader, estimate: Estimate, frames: Sequence[int], seed: int) -> DataTerm:
    model, observed = estimate.model, []
    usual_error = np.median([estimate.frames[frame].model_error for frame in frames], axis=0)
    for frame in frames:
        motion, origins_mm = estimate.frames[frame], estimate.origins_mm(frame)
        read = partial(scans.read_within, model, frame)
        usable = [_measured(mask, read(s)) for s, mask in enumerate(model.explicable(origins_mm))]
        errors = np.hypot((motion.model_error - USUAL_ERRORS * usual_error).clip(0), WARP_ERROR * (frame > 0))
        noises = np.hypot([max(view.model.noise, LEAST_NOISE) for view in model.views], errors).tolist()
        observed.append(Observed(model.frame(origins_mm, motion.fading, estimate.anatomy), read, usable, noises))
    return DataTerm(model, observed, seed)


def _measured(mask: Tensor, scan: Tensor) -> Tensor:
    """The same mask where nothing is missing, so that series can share it."""
    return mask if scan.sum().isfinite() else mask & scan.isfinite()


def low_pass_mean(scans: ScanReader, model: ForwardModel) -> Tensor:
    """lowpass(avg g₁) (line 3): the first frame's series, each smoothed until its tags are gone, and averaged.

    Each counts only where it has samples. What it would add elsewhere stays for good in the others' dark tag lines.
    """
    total, cover, angles = [], [], torch.linspace(0, 2 * np.pi, 65, device="cpu")[1:]
    for s, view in enumerate(model.views):
        lattice = view.samples.covering(view.samples.spacing_mm.clip(LOW_PASS_PITCH_MM))
        sigmas = LOW_PASS_PERIODS * max(tag.spacing_mm for tag in view.model.tags) / view.samples.spacing_mm
        smooth = gaussian_between(view.samples, lattice, sigmas.clip(0.5), model.device)
        level = view.model.gain * np.prod([float(tag.profile(angles).abs().mean()) for tag in view.model.tags])
        scan = smooth(scans.read_within(model, 0, s).nan_to_num().abs())
        if view.model.rician:
            # Expectation-maximisation hardly moves a signal that is near zero, so air must start there.
            scan = without_floor(scan, view.model.noise)
        cover.append(coverage(view.model.grid, model.region, model.device))
        total.append(Resampler(lattice, model.region, model.device, linear=True)(scan[None] / level)[0] * cover[-1])
    return sum(total[1:], total[0]) / sum(cover[1:], cover[0]).clamp_(min=1e-3)
