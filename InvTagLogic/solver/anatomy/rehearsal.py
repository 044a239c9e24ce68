"""Random tagged scans of a known anatomy, solved as a run would solve them, for a prior to be tuned on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor

from ...core.geometry import Grid
from ...physics.blur import NARROWEST_SIGMA, Psf
from ...physics.forward import ForwardModel, SeriesModel
from ...physics.separable import as_tensor
from ...physics.tags import Fading, Tag
from ...priors.prior import GuidedPrior
from ...priors.tuning import Example
from ..estimate import Calibration, Estimate, FrameMotion, Update
from .samplers import GuidedSampler
from .settings import AnatomySettings
from .steps import GUIDED_DAMPING, first_sampler, likelihood_of, low_pass_mean

NODE_MM = 6.0
MOST_MOTION_MM, MOST_TURN_DEGREES = 5.5, 14.0
MOTION_ERROR_MM, BLUR_ERROR, GAIN_ERROR, FADING_ERROR = 0.035, 0.025, 0.004, 0.004
"""By about so much the steps before the anatomy's miss the truth. The last three are shares."""


@dataclass(eq=False)
class _Scans:
    frames: list[list[Tensor]]
    frame_count: int

    def read_within(self, model: ForwardModel, frame: int, series: int) -> Tensor:
        return self.frames[frame][series].clone()


def rehearse(truth: Tensor, prior: GuidedPrior, rng: np.random.Generator) -> list[Example]:
    """One example for each round. The solver's settings vary too, so that the prior serves others than the default."""
    scans, estimate = _scanned(truth, rng)
    settings, seed = AnatomySettings(), int(rng.integers(2**31))
    sampler, first_prior = first_sampler(estimate, prior, settings)
    first_frame, start = likelihood_of(scans, estimate, [0], seed), low_pass_mean(scans, estimate.model)
    estimate.anatomy = sampler(first_frame, first_prior, start, torch.Generator(), lambda share: None).clamp(min=0)
    first, last = np.multiply(GUIDED_DAMPING, _near_one(0.5, rng)).tolist()
    steps = (int(rng.integers(1, 4)), *rng.choice([1, 1, 2], rng.integers(2, 4)).tolist())
    guided = GuidedSampler((settings.first_sigma, settings.last_sigma), (first, last), steps, _near_one(0.4, rng))
    rounds = guided.rounds(likelihood_of(scans, estimate, range(scans.frame_count), seed), prior, estimate.anatomy)
    return [Example(one.guidance, one.sigma, truth, float((one.anatomy - truth).square().mean())) for one in rounds]


def _scanned(truth: Tensor, rng: np.random.Generator) -> tuple[_Scans, Estimate]:
    """The scans, and an estimate of all but the anatomy that is a little off."""
    region, device = Grid(tuple(truth.shape), np.eye(4)), truth.device
    nodes, series = region.covering(NODE_MM, NODE_MM), _random_series(region, rng)
    model, estimate = ForwardModel(series, region, nodes, device), Estimate(device)
    estimate.apply(Update(Calibration([_misjudged(one, rng) for one in series], region, nodes, [])), 0)
    rest_mm = np.moveaxis(nodes.all_positions() - region.centre_mm, -1, 0)
    swirl_mm = rng.uniform(0.15, 1) * MOST_MOTION_MM * _swirl(nodes, rng.uniform(11, 17), rng)
    turn = np.radians(MOST_TURN_DEGREES) * rng.uniform(-1, 1) * np.eye(3)[rng.integers(3)] * (rng.random() < 0.6)
    last_contrast, steady = rng.uniform(0.15, 0.6), rng.uniform(0.5, 0.95) * (series[0].tags[0].depth < 1)
    tissue_rate, frames = rng.uniform(0, 1) * series[0].rician, []
    for frame, time in enumerate(np.linspace(0, 1, rng.choice([2, 3, 4, 6, 6, 6, 6]))):
        turned_mm = np.tensordot(Rotation.from_rotvec(time * turn).as_matrix(), rest_mm, 1)
        origins_mm = turned_mm + time * swirl_mm + region.centre_mm[:, None, None, None]
        contrast = last_contrast**time
        fading = Fading(contrast, steady * (1 - contrast), -tissue_rate * np.log(contrast))
        signals = model.frame(as_tensor(origins_mm, device) if frame else None, [fading] * 3, truth)(truth)
        frames.append([_with_noise(signal, one, rng) for signal, one in zip(signals, series, strict=True)])
        if frame:
            origins_mm += MOTION_ERROR_MM * _near_one(0.5, rng) * _swirl(nodes, NODE_MM, rng)
            fadings = [replace(fading, contrast=contrast * _near_one(FADING_ERROR, rng)) for _ in series]
            estimate.frames[frame] = FrameMotion(origins_mm, np.eye(4), fadings, np.zeros(3))
    return _Scans(frames, len(frames)), estimate


def _random_series(region: Grid, rng: np.random.Generator) -> list[SeriesModel]:
    """Three series: stacks of thick slices with Rician noise, or blurred on the anatomy's grid as in the paper."""
    is_stack, is_grid = rng.random() < 0.5, rng.random() < 0.1
    slice_axes = [(2, 2, 0), (2, 2, 1), (2, 0, 1)][rng.choice(3, p=[0.4, 0.35, 0.25])]
    spacing_mm, depth = rng.uniform(6, 14), 1.0 if rng.random() < 0.1 else rng.uniform(0.45, 0.9)
    noise = 0.01 * _near_one(0.5, rng) * (0.1 if rng.random() < 0.1 else 1)
    pixel_mm, slab_mm = rng.uniform(1, 2.1), rng.uniform(3.5, 8.5)
    across, along, through = rng.uniform(0.3, 0.8), rng.uniform(0.4, 1.4), rng.uniform(2, 4.2)
    if rng.random() < 0.12:
        across = along = through = rng.uniform(0.5, 1.5)
    series = []
    for tag_axis, slice_axis in enumerate(slice_axes):
        is_through, axes = np.arange(3) == slice_axis, [tag_axis, 3 - tag_axis - slice_axis][: 1 + is_grid]
        tags = tuple(Tag(np.eye(3)[axis], spacing_mm, rng.uniform(-np.pi, np.pi), depth) for axis in axes)
        if is_stack:
            voxel_mm = np.where(is_through, slab_mm, pixel_mm)
            shape = np.ceil(np.array(region.shape) / voxel_mm - 0.5)
            grid = Grid.from_axes(tuple(shape), np.eye(3), voxel_mm, region.centre_mm - (shape - 1) / 2 * voxel_mm)
            sigma_mm = np.where(is_through, slab_mm / 12**0.5, rng.uniform(NARROWEST_SIGMA, 0.45))
            psf = Psf(tuple(sigma_mm), tuple(is_through * slab_mm))
        else:
            grid, psf = (
                region,
                Psf(tuple(np.where(is_through, through, np.where(np.arange(3) == tag_axis, across, along)))),
            )
        series.append(SeriesModel(grid, psf, tags, _near_one(0.05, rng), noise, is_stack, is_stack))
    return series


def _misjudged(series: SeriesModel, rng: np.random.Generator) -> SeriesModel:
    psf = replace(series.psf, sigma_mm=tuple(sigma * _near_one(BLUR_ERROR, rng) for sigma in series.psf.sigma_mm))
    gain, noise = series.gain * _near_one(GAIN_ERROR, rng), series.noise * _near_one(0.1, rng)
    return replace(series, psf=psf, gain=gain, noise=noise)


def _with_noise(signal: Tensor, series: SeriesModel, rng: np.random.Generator) -> Tensor:
    noise = series.noise * as_tensor(rng.standard_normal((1 + series.rician, *signal.shape), np.float32), signal.device)
    return torch.hypot(signal + noise[0], noise[1]) if series.rician else signal + noise[0]


def _swirl(nodes: Grid, scale_mm: float, rng: np.random.Generator) -> np.ndarray:
    """(3, i, j, k) vectors of unit RMS length and no divergence: the curl of a smooth random potential."""
    sigmas = scale_mm / nodes.spacing_mm
    slopes = [np.gradient(ndimage.gaussian_filter(rng.normal(size=nodes.shape), sigmas, mode="wrap")) for _ in range(3)]
    curl = np.stack([slopes[n - 1][n - 2] - slopes[n - 2][n - 1] for n in range(3)])
    return curl / np.sqrt(3 * np.mean(curl**2))


def _near_one(spread: float, rng: np.random.Generator) -> float:
    return float(rng.lognormal(0, spread))
