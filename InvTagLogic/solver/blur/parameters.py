"""Blur, gain, noise and tag depth of one series, with bounds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.geometry import Grid
from ...physics.blur import sigma_with_variance, variance_of_sigma
from ...physics.forward import SeriesModel
from ...physics.tags import Tag

WIDEST_SIGMA_MM = 6.0
SOFTENING_MM2 = 0.25
"""A blur is fitted as sqrt(variance + this), which has a slope even where there is no blur."""
BLUR_REACH_MM, LOG_NOISE_REACH, LOG_GAIN_REACH = 0.7, 0.7, 0.2
DEPTH_REACH, PHASE_REACH_RAD, WAVE_REACH_RAD_PER_MM = 0.1, 0.2, 0.01
"""Over about these, the likelihood is still nearly quadratic."""


@dataclass(frozen=True)
class Parameter:
    name: str
    series: int
    value: Callable[[SeriesModel], float]
    changed: Callable[[SeriesModel, float], SeriesModel]
    reach: float
    """The radius of its trust region: how far one step may move it."""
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


def parameters_of(index: int, model: SeriesModel, block: Grid, is_whole: bool) -> Iterator[Parameter]:
    """Only a block that `is_whole`, or nearly, can improve on the tags' spacing and direction."""
    pitch_mm, block_centre_mm = float(block.spacing_mm.min()), block.centre_mm
    spanned = [axis for axis in range(3) if model.grid.shape[axis] > 1]
    yield from (_blur(index, axis, model, pitch_mm) for axis in spanned)
    yield _scale(index, "noise", LOG_NOISE_REACH, (2e-4, 0.5), (0.5,))
    if index:
        yield _scale(index, "gain", LOG_GAIN_REACH, (0.2, 5.0), (0.2, 5.0))
    for number, tag in enumerate(model.tags):
        yield _depth(index, number)
        # A block's phase says nothing of the whole series' where the tags are bent.
        if tag.bend_mm is None:
            yield _phase(index, number, tag, block_centre_mm)
            if is_whole:
                yield from (_wave(index, number, tag, model.grid.axes[:, a], block_centre_mm) for a in spanned)


def _blur(index: int, axis: int, model: SeriesModel, pitch_mm: float) -> Parameter:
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
    return Parameter("blur", index, value, changed, BLUR_REACH_MM, bounds, (widest,), usual)


def _scale(index: int, name: str, reach: float, bounds: tuple[float, float], suspect: tuple[float, ...]) -> Parameter:
    def changed(model: SeriesModel, change: float) -> SeriesModel:
        return replace(model, **{name: getattr(model, name) * float(np.exp(change))})

    low, high = np.log(bounds)
    return Parameter(
        name, index, lambda m: float(np.log(getattr(m, name))), changed, reach, (low, high), tuple(np.log(suspect))
    )


def _with_tag(model: SeriesModel, number: int, **changes: Any) -> SeriesModel:
    return replace(model, tags=tuple(replace(t, **changes) if n == number else t for n, t in enumerate(model.tags)))


def _depth(index: int, number: int) -> Parameter:
    def changed(model: SeriesModel, change: float) -> SeriesModel:
        return _with_tag(model, number, depth=model.tags[number].depth + float(change))

    return Parameter(
        "tag depth", index, lambda model: model.tags[number].depth, changed, DEPTH_REACH, (0.05, 1.0), (0.05,)
    )


def _wave_of(tag: Tag) -> np.ndarray:
    return 2 * np.pi * tag.direction_lps / tag.spacing_mm


def _phase(index: int, number: int, found: Tag, centre_mm: np.ndarray) -> Parameter:
    def at_centre(tag: Tag) -> float:
        return tag.phase_rad + float(_wave_of(tag) @ centre_mm)

    def changed(model: SeriesModel, change: float) -> SeriesModel:
        return _with_tag(model, number, phase_rad=model.tags[number].phase_rad + float(change))

    return Parameter(
        "tag phase",
        index,
        lambda model: at_centre(model.tags[number]),
        changed,
        PHASE_REACH_RAD,
        usual=at_centre(found),
    )


def _wave(index: int, number: int, found: Tag, axis: np.ndarray, centre_mm: np.ndarray) -> Parameter:
    def changed(model: SeriesModel, rad_per_mm: float) -> SeriesModel:
        wave = _wave_of(model.tags[number]) + rad_per_mm * axis
        length = float(np.linalg.norm(wave))
        phase_rad = model.tags[number].phase_rad - rad_per_mm * float(axis @ centre_mm)
        return _with_tag(model, number, direction_lps=wave / length, spacing_mm=2 * np.pi / length, phase_rad=phase_rad)

    def value(model: SeriesModel) -> float:
        return float(_wave_of(model.tags[number]) @ axis)

    return Parameter("tag spacing", index, value, changed, WAVE_REACH_RAD_PER_MM, usual=float(_wave_of(found) @ axis))
