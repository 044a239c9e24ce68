"""The paper's few parameters, which all three series share, and its loss L_rec."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from ...physics.blur import Psf
from ...physics.forward import SeriesModel
from ..run import Run

Bounds = Sequence[tuple[float, float]]
PSF_BOUNDS_MM = [(0.0, 4.0)] * 3
FADING_BOUNDS = [(0.0, 1.0)] * 2


def tag_bounds(nominal_mm: float) -> Bounds:
    return [(0.5, 1.0), (0.9 * nominal_mm, 1.1 * nominal_mm), (-np.pi, np.pi), (0.0, 0.5)]


def evolve(run: Run, loss: Callable[[np.ndarray], float], bounds: Bounds, now: Sequence[float]) -> np.ndarray:
    """Differential evolution with a population of `population` in all, of which one starts from the present value."""
    preset, (low, high) = run.preset, np.transpose(bounds)
    population = np.random.default_rng(run.seed).uniform(low, high, (max(preset.population, 5), len(bounds)))
    population[0] = np.clip(now, low, high)
    return optimize.differential_evolution(
        loss,
        bounds,
        (),
        "best1bin",
        preset.generations,
        tol=preset.tolerance,
        seed=run.seed,
        polish=False,
        init=population,
    ).x


def axis_roles(run: Run, s: int) -> list[int]:
    """For each axis of a series: 0 across its tags, 1 along them, 2 through its slices."""
    model = run.estimate.calibration.series[s]
    across = int(np.abs(model.tags[0].direction_lps @ model.grid.axes).argmax())
    scan = run.scans.read(s, 0).nan_to_num()
    # The paper knows each slice plane. A volume on a 1 mm grid shows it only as its smoothest axis.
    steps = [max(1, round(2 / spacing)) for spacing in model.grid.spacing_mm]
    roughness = [
        float(scan.unfold(a, step, step).mean(-1).diff(dim=a).square().mean()) / (step * model.grid.spacing_mm[a]) ** 2
        for a, step in enumerate(steps)
    ]
    through = min((axis for axis in range(3) if axis != across), key=lambda axis: roughness[axis])
    return [0 if axis == across else 2 if axis == through else 1 for axis in range(3)]


class Shared:
    """Reads γ and α from the series, and writes them back."""

    def __init__(self, run: Run) -> None:
        self._run, self.series = run, run.estimate.calibration.series
        self._roles = [axis_roles(run, s) for s in range(len(self.series))]
        self._origin_mm = self.series[0].grid.origin_mm
        first = self.series[0]
        tag = first.tags[0]
        self.gamma = [first.psf.sigma_mm[self._roles[0].index(role)] for role in range(3)]
        phase = tag.phase_rad + 2 * np.pi * float(tag.direction_lps @ self._origin_mm) / tag.spacing_mm
        self.alpha = [
            first.gain * tag.depth,
            tag.spacing_mm,
            np.angle(np.exp(1j * phase)),
            first.gain * (1 - tag.depth),
        ]

    def models(self, gamma: Sequence[float] | np.ndarray, alpha: Sequence[float] | np.ndarray) -> list[SeriesModel]:
        """α's phase is at the first voxel."""
        amplitude, spacing_mm, phase, offset = map(float, alpha)
        models = []
        for model, roles, scale in zip(self.series, self._roles, self._run.scans.scales, strict=True):
            tag = model.tags[0]
            phase_rad = phase - 2 * np.pi * float(tag.direction_lps @ self._origin_mm) / spacing_mm
            tag = replace(tag, spacing_mm=spacing_mm, phase_rad=phase_rad, depth=amplitude / (amplitude + offset))
            gain = (amplitude + offset) * self._run.scans.scales[0] / scale
            models.append(replace(model, psf=Psf(tuple(float(gamma[role]) for role in roles)), tags=(tag,), gain=gain))
        return models
