"""The expected error of the anatomy, from posterior samples."""

from __future__ import annotations

import torch

from ...physics.noise import white_noise
from ...physics.resampling import window
from ..estimate import Update
from ..run import Run
from .preconditioner import fineness
from .steps import WARP_ERROR, anatomy_frames, likelihood_of

SAMPLES = 2
SIGMAS = (0.25, 0.14, 0.08, 0.045, 0.025)
POOLING_VOXELS = 1.2
"""Neighbours stand in for more samples."""
ANATOMY_SCALE = 1.55
"""The approximation is too sure of itself by this factor, as measured on simulated crops of 96 mm."""
LEAST_NOISE = 0.01
"""Cleaner scans fix no more of the anatomy, since the solver stops early."""


def anatomy_uncertainty(run: Run, frame: int) -> Update:
    """The RMS distance of posterior samples from the estimate, pooled over neighbouring voxels.

    Each sample is a reverse diffusion that is held to the estimate, at each frequency as firmly as the scans are
    (as DDRM is; Kawar et al., 2022). What the scans leave open, the prior fills in afresh.
    """
    anatomy, generator = run.estimate.anatomy, torch.Generator().manual_seed(run.seed + 1)
    assert anatomy is not None
    data = likelihood_of(run.scans, run.estimate, anatomy_frames(run.scans, run.estimate, run.preset), run.seed)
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
    error = window(POOLING_VOXELS, squares)(squares / SAMPLES).clamp_(min=0).sqrt_()
    return Update(anatomy_error=(ANATOMY_SCALE * error).cpu().numpy())
