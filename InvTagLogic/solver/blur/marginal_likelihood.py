"""γ ← argmax ∫ p(g | a, γ) p(a) da: blur, gain, noise and tag depth by marginal likelihood.

A blur fitted to one fixed anatomy drifts towards none. Here the anatomy of a small block is a Gaussian field whose
spectrum is fitted too. The score's trace comes from scans drawn from the model, and Newton steps use the average
information matrix (Gilmour, Thompson and Cullis, 1995).
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from copy import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...core.geometry import Grid
from ...optim.cg import cg
from ...optim.gauss_newton import bounded_solve
from ...optim.operators import LinearOperator
from ...physics.forward import ForwardModel, SeriesModel
from ...physics.noise import expected_signal, rough_noise, white_noise
from ...physics.separable import Separable, as_tensor
from ..anatomy.preconditioner import smoothed_power
from .parameters import Parameter

INSET_MM = 7.0
"""Samples nearer the block's faces also see tissue outside it."""
LEAST_NOISE = 0.01
"""Cleaner scans get noise added up to this. They would stall the solves, and blame the blur for the model's errors."""
PROBES = 1
SPECTRUM_REACH = 1.2
USUAL_PRECISION = 500.0
"""Of the prior about a parameter's usual value, in units of its reach."""
SETTLED, NUDGE = 0.04, 0.02
"""Shares of a parameter's reach: a step that counts as none, and that of a finite difference."""
SOLVE_STEPS, INFORMATION_STEPS = 24, 12
KNOTS = np.log([0.02, 0.06, 0.12, 0.2, 0.3, 0.45, 0.8])
"""Of the anatomy's spectrum, in cycles per voxel."""
SLOPES = (-10.0, -1.5)
"""Of that spectrum, in logarithms. A flatter one would take up any error of the model, and call it blur."""


class BlockSeries(LinearOperator[Tensor, Tensor]):
    """One series' view of the block in the reference frame, for batches of anatomies."""

    def __init__(self, model: SeriesModel, block: Grid, device: torch.device) -> None:
        inset_mm = min(INSET_MM, min(n for n in block.shape if n > 1) * block.spacing_mm.min() / 5)
        forward = ForwardModel([model], block, block.covering(12.0, 6.0), device, inset_mm=inset_mm)
        self.view, self._frame = forward.views[0], forward.frame()
        self.usable = forward.explicable(None)[0] if self.view.oblique else None

    def __call__(self, anatomy: Tensor) -> Tensor:
        return self._frame(anatomy)[0]

    def adjoint(self, scan: Tensor) -> Tensor:
        return self._frame.H([scan])


class MarginalFit:
    def __init__(self, scans: Sequence[Tensor], series: Sequence[SeriesModel], block: Grid, seed: int) -> None:
        self.device, self._block, self.series = scans[0].device, block, list(series)
        parts = [BlockSeries(model, block, self.device) for model in series]
        generator = torch.Generator().manual_seed(seed)
        crops = [scan[part.view.crop] for scan, part in zip(scans, parts, strict=True)]
        self._masks = [
            c.isfinite() & (True if p.usable is None else p.usable) for c, p in zip(crops, parts, strict=True)
        ]
        self._scans = [crop.nan_to_num() for crop in crops]
        self._added = [max(LEAST_NOISE**2 - rough_noise(scan) ** 2, 0.003**2) ** 0.5 for scan in self._scans]
        self._noises = [white_noise((2 + PROBES, *crop.shape), generator, self.device) for crop in crops]
        self._draws = white_noise((PROBES, *block.shape), generator, self.device)
        self._cosine = Separable.cosine(block.shape, self.device)
        self._basis = as_tensor(_spectrum_basis(block.shape), self.device)
        self.spectrum = np.r_[-4.0, np.full(len(KNOTS) - 1, -3.0), 0, 0]
        self._anatomy: Tensor | None = None

    @property
    def noises(self) -> list[float]:
        """What the model leaves unexplained in each series, with the noise that was added."""
        return np.hypot([model.noise for model in self.series], self._added).tolist()

    def fit(self, unknowns: Sequence[Parameter], steps: int, informed: Container[int] = (0,)) -> None:
        """Newton steps. The information, which costs three times what a step does, is renewed at those `informed`."""
        reach = np.r_[[unknown.reach for unknown in unknowns], np.full(len(self.spectrum), SPECTRUM_REACH)]
        information, last, damping = np.zeros(0), np.zeros(len(reach)), np.zeros(len(reach))
        for number in range(steps):
            score, found = self._score(unknowns, with_information=number in informed)
            information = information if found is None else found
            step = self._newton_step(unknowns, score, information, reach)
            # The information is only rough. A number that swings back by much of its last step is stiffened.
            swings = (step * last < -0.5 * last**2) & (np.abs(last) > SETTLED * reach)
            damping = np.where(swings, 2 * damping + 0.7, damping / 3)
            last = self._newton_step(unknowns, score, information + np.diag(damping * information.diagonal()), reach)
            for unknown, change in zip(unknowns, last, strict=False):
                self.series[unknown.series] = unknown.changed(self.series[unknown.series], change)
            self.spectrum = self.spectrum + last[len(unknowns) :]
            if all(abs(s) < SETTLED * u.reach for u, s in zip(unknowns, step, strict=False) if u.name != "noise"):
                break

    def _newton_step(
        self, unknowns: Sequence[Parameter], score: np.ndarray, information: np.ndarray, reach: np.ndarray
    ) -> np.ndarray:
        low, high = -reach, reach.copy()
        score, information = score.copy(), information.copy()
        for n, unknown in enumerate(unknowns):
            if unknown.usual is not None:
                pull = USUAL_PRECISION / unknown.reach**2 + 0.03 * information[n, n]
                score[n] += pull * (unknown.usual - unknown.value(self.series[unknown.series]))
                information[n, n] += pull
            below, above = unknown.room(self.series[unknown.series])
            low[n], high[n] = max(low[n], below - 1e-9), min(high[n], above + 1e-9)
        slopes = slice(len(unknowns) + 1, -2)
        low[slopes] = np.maximum(low[slopes], SLOPES[0] - self.spectrum[1:-2] - 1e-9)
        high[slopes] = np.minimum(high[slopes], SLOPES[1] - self.spectrum[1:-2] + 1e-9)
        return bounded_solve(information + np.diag(4 / reach**2 + 1e-5 * information.diagonal()), score, low, high)

    def _score(self, unknowns: Sequence[Parameter], with_information: bool) -> tuple[np.ndarray, np.ndarray | None]:
        parts = [BlockSeries(model, self._block, self.device) for model in self.series]
        noises = self.noises
        weights = [mask / noise**2 for mask, noise in zip(self._masks, noises, strict=True)]
        variance = torch.tensordot(as_tensor(self.spectrum, self.device), self._basis, 1).exp()

        def forward(coefficients: Tensor) -> list[Tensor]:
            anatomy = self._cosine.H(coefficients)
            return [part(anatomy) for part in parts]

        def back(scans: Sequence[Tensor], by: Sequence[Tensor] = weights) -> Tensor:
            return self._cosine(sum(p.H(g * w) for p, g, w in zip(parts, scans, by, strict=True)))  # type: ignore[arg-type]

        probe = back([noise[1] for noise in self._noises], [weight.sqrt() for weight in weights])
        diagonal = smoothed_power(probe) + 1 / variance

        def posterior_mean(right: Tensor, steps: int) -> Tensor:
            return cg(lambda x: back(forward(x)).addcdiv_(x, variance), right, lambda r: r / diagonal, steps)

        flat = [part(torch.ones(self._block.shape, device=self.device)) for part in parts]
        signed = [self._signed(s, parts[s], flat[s]) for s in range(len(parts))]
        level = sum((f * g * w).sum() for f, g, w in zip(flat, signed, weights, strict=True))
        mean = level / sum((f * f * w).sum() for f, w in zip(flat, weights, strict=True))
        # Item 0 of each batch is the acquired scan; the others are drawn from the model.
        batches = [
            torch.cat([(g - mean * f + added * white[0])[None], drawn + noise * white[2:]])
            for g, f, drawn, white, noise, added in zip(
                signed, flat, forward(self._draws * variance.sqrt()), self._noises, noises, self._added, strict=True
            )
        ]
        fitted = posterior_mean(back(batches), SOLVE_STEPS)
        errors = [g - model for g, model in zip(batches, forward(fitted), strict=True)]
        residuals = [error * weight for error, weight in zip(errors, weights, strict=True)]
        anatomy = self._cosine.H(fitted)
        anatomy[0] += mean
        self._anatomy = anatomy[0]
        before = [part(anatomy) for part in parts]

        statistics, changes = [], []
        for unknown in unknowns:
            s, nudge = unknown.series, NUDGE * unknown.reach
            if unknown.room(self.series[s])[1] < nudge:
                nudge = -nudge
            model = unknown.changed(self.series[s], nudge)
            if model.noise != self.series[s].noise:
                change = errors[s] * (model.noise**2 - self.series[s].noise ** 2) / (2 * nudge * noises[s] ** 2)
                effect = 2**0.5 * change[0]
            else:
                change = (BlockSeries(model, self._block, self.device)(anatomy) - before[s]) / nudge
                effect = change[0]
            statistics.append((change * residuals[s]).sum((1, 2, 3)))
            changes.append([effect if n == s else torch.zeros_like(g) for n, g in enumerate(self._scans)])
        statistics += [(fitted.square() * (shape / variance)).sum((1, 2, 3)) / 2 for shape in self._basis]
        table = torch.stack(statistics).cpu().numpy().astype(float)
        score = table[:, 0] - table[:, 1:].mean(1)
        if not with_information:
            return score, None

        rows = []
        for effects in [*changes, *(forward(shape * fitted[0] / 2) for shape in self._basis)]:
            x = posterior_mean(back(effects), INFORMATION_STEPS)
            left = [(d - g) * w.sqrt() for d, g, w in zip(effects, forward(x), weights, strict=True)]
            rows.append(torch.cat([part.flatten() for part in (*left, x * (2 / variance).sqrt())]))
        matrix = torch.stack(rows).cpu().numpy().astype(float)
        return score, matrix @ matrix.T

    def _signed(self, s: int, part: BlockSeries, flat: Tensor) -> Tensor:
        model, scan = self.series[s], self._scans[s]
        if not model.magnitude_last:
            return scan
        if self._anatomy is None:
            return scan * flat.sign()
        predicted = part(self._anatomy.clamp(min=0.01))
        return expected_signal(scan, predicted, model.noise) if model.rician else scan * predicted.sign()

    def with_other_magnitude(self) -> MarginalFit:
        other = copy(self)
        other.series = [replace(model, magnitude_last=not self.series[0].magnitude_last) for model in self.series]
        return other


def _spectrum_basis(shape: tuple[int, ...]) -> np.ndarray:
    """The log of the anatomy's spectrum is a sum of these: a level, ramps in log frequency, and two for anisotropy."""
    squares = np.stack(np.meshgrid(*[(np.arange(n) / (2 * n)) ** 2 for n in shape], indexing="ij"))
    log_frequency = np.log(squares.sum(0).clip(1e-8)) / 2
    ramps = [log_frequency.clip(low, high) - np.clip(KNOTS[3], low, high) for low, high in pairwise(KNOTS)]
    return np.stack([np.ones(shape), *ramps, 4 * (squares[0] - squares[2]), 4 * (squares[1] - squares[2])])
