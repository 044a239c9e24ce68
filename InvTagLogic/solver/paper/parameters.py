"""The paper's γ, α and β, which all three series share, with its bounds on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...optim.evolution import Bounds, Evolution
from ...physics.blur import Psf
from ...physics.forward import SeriesModel
from ..scans import Scans
from .settings import PaperSettings

PSF_BOUNDS_MM = [(0.0, 4.0)] * 3
FADING_BOUNDS = [(0.0, 1.0)] * 2


def tag_bounds(nominal_mm: float) -> Bounds:
    return [(0.5, 1.0), (0.9 * nominal_mm, 1.1 * nominal_mm), (-np.pi, np.pi), (0.0, 0.5)]


def evolution_of(settings: PaperSettings, seed: int) -> Evolution:
    return Evolution(settings.population, settings.generations, settings.tolerance, seed)


def psf_axes(scans: Scans, model: SeriesModel, s: int) -> list[int]:
    """For each axis of a series: 0 across its tags, 1 along them, 2 through its slices."""
    across = int(np.abs(model.tags[0].direction_lps @ model.grid.axes).argmax())
    scan = scans.read(s, 0).nan_to_num()
    # The paper knows each slice plane. A volume on a 1 mm grid shows it only as its smoothest axis.
    steps = [max(1, round(2 / spacing)) for spacing in model.grid.spacing_mm]
    roughness = [
        float(scan.unfold(a, step, step).mean(-1).diff(dim=a).square().mean()) / (step * model.grid.spacing_mm[a]) ** 2
        for a, step in enumerate(steps)
    ]
    through = min((axis for axis in range(3) if axis != across), key=lambda axis: roughness[axis])
    return [0 if axis == across else 2 if axis == through else 1 for axis in range(3)]


class SharedParameters:
    """Reads γ and α from the series, and writes them back."""

    def __init__(self, scans: Scans, series: list[SeriesModel]) -> None:
        self._scales, self.series = scans.scales, series
        self._roles = [psf_axes(scans, model, s) for s, model in enumerate(series)]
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
        for model, roles, scale in zip(self.series, self._roles, self._scales, strict=True):
            tag = model.tags[0]
            phase_rad = phase - 2 * np.pi * float(tag.direction_lps @ self._origin_mm) / spacing_mm
            tag = replace(tag, spacing_mm=spacing_mm, phase_rad=phase_rad, depth=amplitude / (amplitude + offset))
            gain = (amplitude + offset) * self._scales[0] / scale
            models.append(replace(model, psf=Psf(tuple(float(gamma[role]) for role in roles)), tags=(tag,), gain=gain))
        return models
