"""The expected error of the anatomy: as a tuned prior states it, or else from posterior samples."""

from __future__ import annotations

import torch
from torch import Tensor

from ...physics.noise import white_noise
from ...physics.resampling import window
from ...priors.prior import GuidedPrior
from ..estimate import Update
from ..run import Run
from .likelihood import DataTerm
from .preconditioner import fineness
from .steps import WARP_ERROR, anatomy_frames, guided_sampler, likelihood_of

SAMPLES = 2
SIGMAS = (0.25, 0.14, 0.08, 0.045, 0.025)
POOLING_VOXELS = 1.2
"""Neighbours stand in for more samples."""
STATED_POOLING_VOXELS = 0.6
"""The distance between two estimates is but one draw of their error."""
ANATOMY_SCALE = 1.55
"""The approximation is too sure of itself by this factor, as measured on simulated crops of 96 mm."""
LEAST_NOISE = 0.01
"""Cleaner scans fix no more of the anatomy, since the solver stops early."""


def anatomy_uncertainty(run: Run, frame: int) -> Update:
    anatomy = run.estimate.anatomy
    assert anatomy is not None
    if isinstance(run.prior, GuidedPrior):
        # The mean square error of an estimate is the posterior's variance plus its squared distance from the mean.
        mean, error = guided_sampler(run.preset).mean_and_error(_data(run), run.prior, anatomy, run.report)
        squares = window(STATED_POOLING_VOXELS, error)(error.square_().add_(mean.sub_(anatomy).square_()))
        return Update(anatomy_error=squares.clamp_(min=0).sqrt_().cpu().numpy())
    return Update(anatomy_error=_sampled_error(run, anatomy).cpu().numpy())


def _data(run: Run) -> DataTerm:
    return likelihood_of(run.scans, run.estimate, anatomy_frames(run.scans, run.estimate, run.preset), run.seed)


def _sampled_error(run: Run, anatomy: Tensor) -> Tensor:
    """The RMS distance of posterior samples from the estimate, pooled over neighbouring voxels.

    Each sample is a reverse diffusion that is held to the estimate, at each frequency as firmly as the scans are
    (as DDRM is; Kawar et al., 2022). What the scans leave open, the prior fills in afresh.
    """
    data, generator = _data(run), torch.Generator().manual_seed(run.seed + 1)
    # The diagonal counts a frequency as seen if only its alias under the tags is.
    precision, cosine = data.curvature / fineness(anatomy).sqrt_(), data.cosine
    del data
    noise = max(WARP_ERROR, *(series.noise for series in run.estimate.calibration.series))
    precision *= min(1, noise / LEAST_NOISE) ** 2
    known, squares = cosine(anatomy) * precision, torch.zeros_like(anatomy)
    for number in range(SAMPLES):
        held, sample = known + precision.sqrt() * white_noise(anatomy.shape, generator, run.device), anatomy
        for step, sigma in enumerate(SIGMAS):
            clean = run.prior.denoise(sample + sigma * white_noise(anatomy.shape, generator, run.device), sigma)
            sample = cosine.H((cosine(clean) / sigma**2 + held) / (precision + sigma**-2))
            run.report((number + (step + 1) / len(SIGMAS)) / SAMPLES)
        squares += (sample - anatomy).square_()
    return ANATOMY_SCALE * window(POOLING_VOXELS, squares)(squares / SAMPLES).clamp_(min=0).sqrt_()
