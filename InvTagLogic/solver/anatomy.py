"""The steps that estimate the anatomy, with motion, tags and blur fixed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..physics.matrices import gaussian_matrix
from ..physics.noise import without_floor
from ..physics.resampling import Resampler, between
from ..priors.prior import NonNegative, Prior
from .estimate import Update
from .likelihood import DataTerm, Observed
from .run import Run
from .samplers import Sampler, SplittingSampler

LEAST_NOISE = 0.003
WARP_ERROR = 0.003
NOISY = 0.018


def first_anatomy(run: Run, frame: int) -> Update:
    """Least squares on the first frame, stopped early. Tracking needs no more, unless noise would pass for tags."""
    noise = max(series.noise for series in run.estimate.calibration.series)
    prior = run.prior if noise > NOISY else NonNegative()
    sampler = SplittingSampler(
        (4 * noise, 2.5 * noise) if noise > NOISY else (0.3, 0.06), (0.05, 0.003), run.preset.first_rounds, 3, 0.1
    )
    return sampled(run, sampler, prior, [0], smooth_start(run))


def refit_anatomy(run: Run, frame: int) -> Update:
    preset, start = run.preset, run.estimate.anatomy
    assert start is not None
    sigmas = preset.first_sigma, preset.last_sigma
    sampler = SplittingSampler(sigmas, (1e-3, 3e-5), preset.refit_rounds, preset.refit_steps, preset.prior_weight)
    return sampled(run, sampler, run.prior, chosen_frames(run), start)


def sampled(run: Run, sampler: Sampler, prior: Prior, frames: Sequence[int], start: Tensor) -> Update:
    generator = torch.Generator().manual_seed(run.seed)
    anatomy = sampler(data_term(run, frames), prior, start, generator, run.report)
    return {"anatomy": anatomy.clamp(min=0).cpu().numpy()}


def chosen_frames(run: Run) -> list[int]:
    count = run.scans.frame_count
    if run.estimate.calibration.unmeasured_lps is not None:
        return [0]  # later frames of a slice hold other tissue
    return np.linspace(0, count - 1, min(count, run.preset.anatomy_frames)).round().astype(int).tolist()


def data_term(run: Run, frames: Sequence[int]) -> DataTerm:
    estimate, observed = run.estimate, []
    model = estimate.model
    # All frames share the anatomy's own error. Only one that fits worse than the rest counts for less.
    usual_error = np.median([estimate.frames[frame].model_error for frame in frames], axis=0)
    for frame in frames:
        motion, origins_mm = estimate.frames[frame], estimate.origins_mm(frame)
        read = partial(read_cropped, run, frame)
        usable = [mask & read(s).isfinite() for s, mask in enumerate(model.explicable(origins_mm))]
        errors = np.hypot((motion.model_error - 1.5 * usual_error).clip(0), WARP_ERROR * (frame > 0))
        noises = np.hypot([max(view.model.noise, LEAST_NOISE) for view in model.views], errors).tolist()
        observed.append(Observed(model.frame(origins_mm, motion.fading, estimate.anatomy), read, usable, noises))
    return DataTerm(model, observed, run.seed)


def anatomy_knots(run: Run) -> Tensor:
    assert run.estimate.anatomy is not None
    return run.estimate.model.knots(run.estimate.anatomy)


def read_cropped(run: Run, frame: int, series: int) -> Tensor:
    return run.scans.read(series, frame)[run.estimate.model.views[series].crop]


def smooth_start(run: Run) -> Tensor:
    """The first frame's series, each smoothed until its tags are gone, and averaged."""
    model, total = run.estimate.model, []
    for s, view in enumerate(model.views):
        lattice = view.samples.covering(view.samples.spacing_mm.clip(4.0))
        sigmas = (0.45 * max(tag.spacing_mm for tag in view.model.tags) / view.samples.spacing_mm).clip(0.5)
        smooth = between(view.samples, lattice, lambda at, n, a, by=sigmas: gaussian_matrix(at, n, by[a]), run.device)  # type: ignore[misc]
        angles = torch.linspace(0, 2 * np.pi, 65, device="cpu")[1:]
        level = view.model.gain * np.prod([float(tag.profile(angles).abs().mean()) for tag in view.model.tags])
        scan = smooth(read_cropped(run, 0, s).nan_to_num().abs())
        if view.model.rician:
            # Expectation-maximisation hardly moves a signal that is near zero, so air must start there.
            scan = without_floor(scan, view.model.noise)
        total.append(Resampler(lattice, model.region, run.device, linear=True)(scan[None] / level)[0])
    return sum(total[1:], total[0]) / len(total)
