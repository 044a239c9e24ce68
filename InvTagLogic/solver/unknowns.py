"""The numbers of a series that calibration fits, each with its bounds and how far one step may move it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..physics.blur import sigma_with_variance, variance_of_sigma
from ..physics.forward import SeriesModel

WIDEST_SIGMA_MM = 6.0
SOFTENING_MM2 = 0.25
"""A blur is fitted as sqrt(variance + this), which has a slope even where there is no blur."""


@dataclass(frozen=True)
class Unknown:
    name: str
    series: int
    value: Callable[[SeriesModel], float]
    changed: Callable[[SeriesModel, float], SeriesModel]
    reach: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    suspect: tuple[float, ...] = ()
    """The bounds at which a sound scan never ends."""
    usual: float | None = None
    """The value to stay near where the scans say little."""

    def room(self, model: SeriesModel) -> tuple[float, float]:
        value = self.value(model)
        return min(self.bounds[0] - value, 0), max(self.bounds[1] - value, 0)

    def is_at_bound(self, model: SeriesModel) -> bool:
        return any(abs(self.value(model) - bound) < 0.01 * self.reach for bound in self.suspect)


def unknowns_of(index: int, model: SeriesModel, pitch_mm: float, centre_mm: np.ndarray | None) -> Iterator[Unknown]:
    """With `centre_mm`, straight tags may also turn and stretch about that point."""
    spanned = [axis for axis in range(3) if model.grid.shape[axis] > 1]
    yield from (_blur(index, axis, model, pitch_mm) for axis in spanned)
    yield _scale(index, "noise", 0.7, (2e-4, 0.5), (0.5,))
    if index:
        yield _scale(index, "gain", 0.2, (0.2, 5.0), (0.2, 5.0))
    for number, tag in enumerate(model.tags):
        yield _of_tag(index, number, "depth", 0.1, (0.05, 1.0), (0.05,))
        # A block's phase says nothing of the whole series' where the tags are bent.
        if tag.bend_mm is None:
            yield _of_tag(index, number, "phase_rad", 0.2, (-np.inf, np.inf), ())
            if centre_mm is not None:
                yield from (_wave(index, number, model.grid.axes[:, axis], centre_mm) for axis in spanned)


def _blur(index: int, axis: int, model: SeriesModel, pitch_mm: float) -> Unknown:
    slab_mm = model.psf.slab_mm[axis]

    def value(now: SeriesModel) -> float:
        sigma = now.psf.sigma_mm[axis] / pitch_mm
        return float(np.sqrt((sigma**2 if slab_mm else variance_of_sigma(sigma)) * pitch_mm**2 + SOFTENING_MM2))

    def changed(now: SeriesModel, change: float) -> SeriesModel:
        variance = max((value(now) + change) ** 2 - SOFTENING_MM2, 0) / pitch_mm**2
        sigmas = list(now.psf.sigma_mm)
        sigmas[axis] = pitch_mm * (variance**0.5 if slab_mm else sigma_with_variance(variance))
        return replace(now, psf=replace(now.psf, sigma_mm=tuple(sigmas)))

    widest = max(WIDEST_SIGMA_MM, slab_mm)
    bounds = float(np.sqrt(SOFTENING_MM2 + slab_mm**2 / 48 + 1e-3)), widest
    # A stack of slices is about as sharp as its voxels. A resampled volume gives no such hint.
    usual = float(np.sqrt(SOFTENING_MM2 + slab_mm**2 / 12 + 0.05)) if any(model.psf.slab_mm) else None
    return Unknown("blur", index, value, changed, 0.7, bounds, (widest,), usual)


def _scale(index: int, name: str, reach: float, bounds: tuple[float, float], suspect: tuple[float, ...]) -> Unknown:
    def changed(model: SeriesModel, change: float) -> SeriesModel:
        return replace(model, **{name: getattr(model, name) * float(np.exp(change))})

    low, high = np.log(bounds)
    return Unknown(
        name, index, lambda m: float(np.log(getattr(m, name))), changed, reach, (low, high), tuple(np.log(suspect))
    )


def _of_tag(
    index: int, number: int, name: str, reach: float, bounds: tuple[float, float], suspect: tuple[float, ...]
) -> Unknown:
    def changed(model: SeriesModel, change: float) -> SeriesModel:
        tags = list(model.tags)
        new: dict[str, Any] = {name: getattr(tags[number], name) + float(change)}
        tags[number] = replace(tags[number], **new)
        return replace(model, tags=tuple(tags))

    return Unknown(f"tag {name}", index, lambda m: getattr(m.tags[number], name), changed, reach, bounds, suspect)


def _wave(index: int, number: int, axis: np.ndarray, centre_mm: np.ndarray) -> Unknown:
    def changed(model: SeriesModel, rad_per_mm: float) -> SeriesModel:
        tags, tag = list(model.tags), model.tags[number]
        wave = 2 * np.pi * tag.direction_lps / tag.spacing_mm + rad_per_mm * axis
        length, phase_rad = float(np.linalg.norm(wave)), tag.phase_rad - rad_per_mm * float(axis @ centre_mm)
        tags[number] = replace(tag, direction_lps=wave / length, spacing_mm=2 * np.pi / length, phase_rad=phase_rad)
        return replace(model, tags=tuple(tags))

    return Unknown("tag spacing", index, lambda _: 0.0, changed, 0.01)
