"""Both samplers on a Gaussian prior, where the posterior is known exactly."""

import numpy as np
import pytest
import torch

from InvTagLogic.core.geometry import Grid
from InvTagLogic.physics.blur import Psf
from InvTagLogic.physics.forward import ForwardModel, SeriesModel
from InvTagLogic.physics.separable import Separable
from InvTagLogic.physics.tags import Tag
from InvTagLogic.solver.anatomy.dps import DpsSampler
from InvTagLogic.solver.anatomy.likelihood import DataTerm, Observed
from InvTagLogic.solver.anatomy.preconditioner import fineness
from InvTagLogic.solver.anatomy.samplers import SplittingSampler

CPU = torch.device("cpu")
GRID = Grid.from_axes((10, 10, 10), np.eye(3), np.ones(3), np.zeros(3))
MEAN, NOISE = 0.5, 0.02


class GaussianPrior:
    cosine = Separable.cosine(GRID.shape, CPU)
    variance = 1.5 / fineness(torch.zeros(GRID.shape)) ** 2

    def denoise(self, noisy, sigma):
        return MEAN + self.cosine.adjoint(self.cosine(noisy - MEAN) * self.variance / (self.variance + sigma**2))


@pytest.fixture(scope="module")
def problem():
    """The data term, and the posterior's mean and RMS spread by dense linear algebra."""
    prior, generator = GaussianPrior(), torch.Generator().manual_seed(1)
    series = [
        SeriesModel(GRID, Psf(tuple(np.roll([0.4, 1, 2], n))), (Tag(np.eye(3)[n], 6.0, 0.3, 0.5),)) for n in range(3)
    ]
    model = ForwardModel(series, GRID, GRID.covering(6.0, 6.0), CPU)
    frame = model.frame()
    truth = MEAN + prior.cosine.adjoint(prior.variance.sqrt() * torch.randn(GRID.shape, generator=generator))
    scans = [scan + NOISE * torch.randn(GRID.shape, generator=generator) for scan in frame(truth)]
    cosines = prior.cosine.adjoint(torch.eye(1000).view(-1, *GRID.shape))
    seen = torch.cat([part.flatten(1) for part in frame(cosines)], 1).double()
    covariance = torch.linalg.inv(seen @ seen.T / NOISE**2 + torch.diag(1 / prior.variance.flatten().double()))
    left = torch.cat([(a - b).flatten() for a, b in zip(scans, frame(torch.full(GRID.shape, MEAN)), strict=True)])
    mean = MEAN + prior.cosine.adjoint((covariance @ seen @ left.double() / NOISE**2).float().view(GRID.shape))
    observed = Observed(frame, lambda s: scans[s], [torch.ones(GRID.shape, dtype=bool)] * 3, [NOISE] * 3)
    return DataTerm(model, [observed], 0), mean, float(covariance.diagonal().mean().sqrt())


def run(sampler, data, seed=0):
    start = torch.full(GRID.shape, MEAN)
    return sampler(data, GaussianPrior(), start, torch.Generator().manual_seed(seed), lambda share: None)


def rms(x):
    return float(x.square().mean().sqrt())


def test_the_fast_sampler_ends_at_the_posterior_mean(problem):
    data, mean, spread = problem
    assert rms(run(SplittingSampler((0.1, 0.06), (1e-2, 1e-5), 30, 3, 1.0), data) - mean) < 0.05 * spread


def test_dps_draws_scatter_about_the_posterior_mean(problem):
    data, mean, spread = problem
    draws = torch.stack([run(DpsSampler(256, 100.0), data, seed) for seed in range(4)])
    assert 0.5 * spread < rms(draws.std(0)) < 2 * spread
    assert rms(draws.mean(0) - mean) < spread < rms(mean - MEAN) / 2
