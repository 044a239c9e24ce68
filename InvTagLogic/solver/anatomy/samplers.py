"""Ways from a prior and a data term to an anatomy, behind one interface."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ...optim.subspace import Subspace
from ...physics.forward import ForwardModel
from ...priors.guidance import MOST_PULL, TYPICAL_HINT, Guidance
from ...priors.prior import GuidedPrior, Prior
from .likelihood import DataTerm
from .preconditioner import fineness

Report = Callable[[float], None]
RELINEARISE_EVERY = 3
"""Rounds. The scans' signs and noise floor change slowly with the anatomy, and renewing them costs a pass."""
KEPT_DIRECTIONS = 8
LAST_STEP = 0.5
"""Along the last search direction. A line search finds 0.4 to 0.8, and would cost another pass."""
LEAST_EASED_SIDE = 16
"""Along a shorter side the faces are so much of the volume that the cosines do account for them."""
SEEN_CURVATURE = 0.02
"""Of the greatest. Below this the scans mostly see a frequency's alias under the tags, or nothing."""


class Sampler(Protocol):
    def __call__(
        self, data: DataTerm, prior: Prior, start: Tensor, generator: torch.Generator, report: Report
    ) -> Tensor:
        """An anatomy that is likely under both."""


@dataclass(frozen=True)
class SplittingSampler:
    """Walks down the noise levels, and at each takes a few least-squares steps towards the scans and then denoises.

    It is DiffPIR (Zhu et al., 2023) with ADMM's running correction in place of fresh noise, so it ends near the
    posterior's centre. `damping` holds fine detail back at first, and lets it in round by round: unchecked, the
    early steps fill it with errors that the scans can hardly see and so hardly remove.
    """

    sigmas: tuple[float, float]
    damping: tuple[float, float]
    rounds: int
    steps: int
    prior_weight: float

    def __call__(
        self, data: DataTerm, prior: Prior, start: Tensor, generator: torch.Generator, report: Report
    ) -> Tensor:
        fitted, clean, correction = start.clone(), start, torch.zeros_like(start)
        descent, stiffness = data.descent(fitted), 0.0
        subspace = Subspace(start, min(KEPT_DIRECTIONS, self.rounds * self.steps))
        sigmas, dampings = (
            np.geomspace(first, last, self.rounds).tolist() for first, last in (self.sigmas, self.damping)
        )
        for number, (sigma, damping) in enumerate(zip(sigmas, dampings, strict=True)):
            if number and number % RELINEARISE_EVERY == 0 and not data.is_linear:
                descent = data.descent(fitted)
            before, stiffness = stiffness, self.prior_weight / sigma**2
            correction *= before / stiffness
            target = clean - correction
            diagonal = _diagonal(data, damping, stiffness)
            for step in range(self.steps + 1):
                residual = (target - fitted).mul_(stiffness).add_(descent)
                if step:
                    direction = _preconditioned(data, residual, diagonal)
                    subspace.add(direction, data.normal(direction))
                subspace.step(fitted, descent, residual, stiffness)
            correction += fitted
            clean = prior.denoise(correction, sigma)
            correction -= clean
            report((number + 1) / self.rounds)
        return clean


@dataclass(frozen=True, eq=False)
class Round:
    """What the network was given in one round of a `GuidedSampler`, and what it made of that."""

    guidance: Guidance
    sigma: float
    anatomy: Tensor
    error: Tensor


@dataclass(frozen=True)
class GuidedSampler:
    """Half-quadratic splitting with a prior that was tuned on these very rounds.

    Such a prior fills in what the scans lack in one go, so each round starts from its answer, and few are needed.
    """

    sigmas: tuple[float, float]
    damping: tuple[float, float]
    steps: tuple[int, ...]
    """Of least squares, in each round."""
    prior_weight: float

    def __call__(
        self, data: DataTerm, prior: Prior, start: Tensor, generator: torch.Generator, report: Report
    ) -> Tensor:
        assert isinstance(prior, GuidedPrior)
        fit = _Fit(data, start, sum(self.steps))
        fit.move_to(self._last(self._rounds(fit, prior), report)[0])
        # The scans have the last word, which gives faint lesions back some of the contrast that a posterior mean takes.
        pull = fit.pull(fit.anatomy, self.prior_weight / self.sigmas[1] ** 2, self.damping[1])
        return pull.clamp_(-MOST_PULL * TYPICAL_HINT, MOST_PULL * TYPICAL_HINT).mul_(LAST_STEP).add_(fit.anatomy)

    def mean_and_error(self, data: DataTerm, prior: GuidedPrior, start: Tensor, report: Report) -> tuple[Tensor, ...]:
        return self._last(self.rounds(data, prior, start), report)

    def rounds(self, data: DataTerm, prior: GuidedPrior, start: Tensor) -> Iterator[Round]:
        return self._rounds(_Fit(data, start, sum(self.steps)), prior)

    def _last(self, rounds: Iterator[Round], report: Report) -> tuple[Tensor, ...]:
        for number in range(1, len(self.steps)):
            next(rounds)  # not kept, so that its volumes are freed before the next are made
            report(number / len(self.steps))
        last = next(rounds)
        return last.anatomy, last.error

    def _rounds(self, fit: _Fit, prior: GuidedPrior) -> Iterator[Round]:
        anatomy = fit.anatomy
        # It stops one level short, since a fit that is held more firmly costs small lesions their contrast.
        sigmas, dampings = (
            np.geomspace(*ends, len(self.steps), False).tolist() for ends in (self.sigmas, self.damping)
        )
        for number, (sigma, damping, steps) in enumerate(zip(sigmas, dampings, self.steps, strict=True)):
            stiffness = self.prior_weight / sigma**2
            fit.improve(anatomy, stiffness, damping, steps)
            guidance = fit.guidance(anatomy, stiffness, damping)
            del anatomy
            anatomy, error = prior.restore(guidance, sigma, number)
            yield Round(guidance, sigma, anatomy, error)
            del guidance, error


class _Fit:
    """Least squares near one anatomy after another. It keeps its search directions, and Aᵀ W (g - A a)."""

    def __init__(self, data: DataTerm, start: Tensor, steps: int) -> None:
        self._data, self._subspace = data, Subspace(start, min(KEPT_DIRECTIONS, steps))
        self.anatomy, self._descent = start, data.descent(start)

    def move_to(self, anatomy: Tensor) -> None:
        if anatomy is self.anatomy:
            return
        if self._data.is_linear:  # an update needs no scans, and only thinned samples
            self._descent -= self._data.normal(anatomy - self.anatomy)
        else:
            self._descent = self._data.descent(anatomy)
        self.anatomy = anatomy

    def pull(self, start: Tensor, stiffness: float, damping: float) -> Tensor:
        """The next search direction. It costs no pass over the scans."""
        return _preconditioned(self._data, self._residual(start, stiffness), _diagonal(self._data, damping, stiffness))

    def improve(self, start: Tensor, stiffness: float, damping: float, steps: int) -> None:
        """Some steps from `start` towards argmin ½ Σ w (g - A a)² + ½ stiffness |a - start|²."""
        data, subspace = self._data, self._subspace
        self.move_to(start)
        self.anatomy = start.clone()
        subspace.step(self.anatomy, self._descent, self._descent, stiffness)
        for _ in range(steps):
            direction = self.pull(start, stiffness, damping)
            subspace.add(direction, data.normal(direction))
            subspace.step(self.anatomy, self._descent, self._residual(start, stiffness), stiffness)

    def guidance(self, start: Tensor, stiffness: float, damping: float) -> Guidance:
        data, fitted, pull = self._data, self.anatomy, self.pull(start, stiffness, damping)
        seen = (data.curvature / (SEEN_CURVATURE * data.curvature.max())).square_().add_(1)
        return Guidance.of(fitted, pull, fitted - start, data.cosine.H(data.cosine(fitted).div_(seen)), data.curvature)

    def _residual(self, start: Tensor, stiffness: float) -> Tensor:
        return (start - self.anatomy).mul_(stiffness).add_(self._descent)


def _diagonal(data: DataTerm, damping: float, stiffness: float) -> Tensor:
    return fineness(data.curvature).mul_(damping * data.curvature.max()).add_(data.curvature).add_(stiffness)


def _preconditioned(data: DataTerm, residual: Tensor, diagonal: Tensor) -> Tensor:
    cosines = data.cosine(_eased_at_faces(residual.clone(), data.model)).div_(diagonal)
    return _eased_at_faces(data.cosine.H(cosines), data.model)


def _eased_at_faces(volume: Tensor, model: ForwardModel) -> Tensor:
    """A voxel on a face stands for all that the blur reaches beyond it, so the scans hold it far more firmly than
    the cosines say. With a full step there, the faces would keep every step short. Thick slices end at the face.
    """
    for axis, n in enumerate(volume.shape):
        psfs = (view.model.psf for view in model.views)
        reach_mm = max(0.0 if psf.slab_mm[axis] else psf.sigma_mm[axis] for psf in psfs)
        for face in (0, n - 1) if n >= LEAST_EASED_SIDE else ():
            volume.select(axis, face).mul_((1 + reach_mm / float(model.region.spacing_mm[axis])) ** -0.5)
    return volume
