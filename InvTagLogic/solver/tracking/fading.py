"""β ← argmin L_rec (line 14 of Algorithm 1), for one series in one frame, with the motion fixed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ...optim.gauss_newton import damped_solve
from ...physics.forward import FrameOperator
from ...physics.tags import Fading

DEGREE = 4
NUDGE = 0.01
LEAST_RATE_GAIN = 0.1
"""Fading starts to depend on the tissue once that explains this share of the residual, and does in full at twice it.
At a sharp threshold, a scan's rounding could decide the result."""
BOUNDS = np.array([[0.0, -2.0, -3.0], [2.0, 2.0, 5.0]])
MOST_STEP = 0.1
"""Of contrast and level, while polishing. A longer one could cross into a false minimum."""


@dataclass(frozen=True, eq=False)
class FadingProblem:
    operator: FrameOperator
    series: int
    pattern: Tensor
    tissue: Tensor
    scan: Tensor
    mask: Tensor

    def signal(self, fading: Fading) -> Tensor:
        """The magnetisation before the blur."""
        return self.operator.modulation(self.series, self.pattern, self.tissue, fading).mul_(self.tissue)

    def blur(self, signal: Tensor) -> Tensor:
        return self.operator.model.views[self.series].blur(signal)

    def gram(self, columns: list[Tensor]) -> Tensor:
        table = torch.stack(columns).mul_(self.mask).flatten(1)
        return table @ table.T


FadingFit = Callable[[FadingProblem, Fading], Fading]


def search_fading(problem: FadingProblem, fading: Fading) -> Fading:
    """The best of all contrasts and levels. The magnitude gives this fit false minima, so no descent will do.

    |f(q)| is expanded in Chebyshev polynomials of q, after which each candidate costs one small quadratic form.
    """
    model = problem.operator.model.views[problem.series].model
    lowest = min(1 - 2 * max(tag.depth for tag in model.tags), 0.9)
    centre, half = (1 + lowest) / 2, (1 - lowest) / 2
    x = (problem.pattern - centre) / half
    terms = [problem.tissue, problem.tissue * x]
    for _ in range(DEGREE - 1):
        terms.append((terms[-1] * x).mul_(2).sub_(terms[-2]))
    gram = problem.gram([*map(problem.blur, terms), problem.scan]).cpu().numpy().astype(float)
    nodes = chebyshev.chebpts1(32)
    project = model.gain * np.linalg.pinv(chebyshev.chebvander(nodes, DEGREE))
    # Only a tag of nearly 180° can have been found upside down, and then its level seems to fall.
    low, high = np.array([0.0, -1.5 if lowest < -0.8 else -0.1]), np.array([1.5, 1.5])
    for _ in range(3):
        trials = np.stack(np.meshgrid(*np.linspace(low, high, 31).T), -1).reshape(-1, 2)
        amounts = np.abs(trials[:, :1] * (centre + half * nodes) + trials[:, 1:]) @ project.T
        best = trials[np.argmin(((amounts @ gram[:-1, :-1] - 2 * gram[-1, :-1]) * amounts).sum(1))]
        low, high = np.maximum(best - (high - low) / 12, low), np.minimum(best + (high - low) / 12, high)
    return Fading(float(best[0]), float(best[1]))


def polish_fading(problem: FadingProblem, fading: Fading) -> Fading:
    """One Gauss-Newton step, in which the fading may also come to depend on the tissue."""
    values, base = np.array(astuple(fading)), problem.blur(problem.signal(fading))
    nudged = (problem.signal(Fading(*(values + NUDGE * unit).tolist())) for unit in np.eye(3))
    gram = problem.gram([*(problem.blur(signal).sub_(base).div_(NUDGE) for signal in nudged), problem.scan - base])
    full = damped_solve(gram[:3, :3], gram[:3, 3], 1e-5)
    plain = np.r_[damped_solve(gram[:2, :2], gram[:2, 3] + gram[:2, 2] * fading.tissue_rate, 1e-5), -values[2]]
    left = [np.r_[-step, 1] @ gram.cpu().numpy() @ np.r_[-step, 1] for step in (full, plain)]
    share = np.clip((left[1] - left[0]) / max(LEAST_RATE_GAIN * left[1], 1e-12) - 1, 0, 1)
    step = plain + share * (full.clip(-1, 1) - plain)
    step[:2] = step[:2].clip(-MOST_STEP, MOST_STEP)
    return Fading(*(values + step).clip(*BOUNDS).tolist())
