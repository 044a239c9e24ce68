"""The expected error of the anatomy, from posterior samples, and of the motion, from its prior and curvature."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.geometry import Grid, Volume
from ..physics.matrices import gaussian_matrix
from ..physics.resampling import between
from ..physics.separable import as_tensor
from .anatomy import WARP_ERROR, chosen_frames, data_term
from .curvature import fineness, white_noise
from .estimate import Update
from .run import Run
from .tracking import motion_model

SAMPLES = 2
SIGMAS = (0.25, 0.14, 0.08, 0.045, 0.025)
ANATOMY_SCALE, MOTION_SCALE = 1.55, 1.8
"""Both approximations are too sure of themselves. These factors were measured on simulated crops of 96 mm."""
LEAST_NOISE = 0.01
"""Cleaner scans fix no more of the anatomy, since the solver stops early."""
LEAST_MOTION_ERROR_MM = 0.01


def anatomy_uncertainty(run: Run, frame: int) -> Update:
    """The RMS distance of posterior samples from the estimate, pooled over neighbouring voxels.

    Each sample is a reverse diffusion that is held to the estimate, at each frequency as firmly as the scans are
    (as DDRM is; Kawar et al., 2022). What the scans leave open, the prior fills in afresh.
    """
    anatomy, generator = run.estimate.anatomy, torch.Generator().manual_seed(run.seed + 1)
    assert anatomy is not None
    data = data_term(run, chosen_frames(run))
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
            sample = cosine.adjoint((cosine(clean) / sigma**2 + held) / (precision + sigma**-2))
            run.report((number + (step + 1) / len(SIGMAS)) / SAMPLES)
        squares += (sample - anatomy).square_()
    error = _smoothed(squares / SAMPLES, run.estimate.calibration.region, 1.2).sqrt_()
    return {"anatomy_error": (ANATOMY_SCALE * error).cpu().numpy()}


def motion_error(run: Run, frame: int) -> Volume:
    """In mm, at the frame's own positions. The reference frame has no motion to be wrong about."""
    nodes, memory = run.estimate.calibration.nodes, run.estimate.frames[frame].memory
    if frame == 0:
        return Volume(np.zeros(nodes.shape, np.float32), nodes)
    information = _smoothed(as_tensor(memory["information"], run.device), nodes, 0.8)
    error = run.kept(motion_model).prior.error_mm(memory["spectrum"], information)
    return Volume(np.hypot(MOTION_SCALE * error.cpu().numpy(), LEAST_MOTION_ERROR_MM), nodes)


def _smoothed(volume: Tensor, grid: Grid, sigma: float) -> Tensor:
    return between(grid, grid, lambda at, n, _: gaussian_matrix(at, n, sigma), volume.device)(volume).clamp_(min=0)
