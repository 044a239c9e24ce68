"""A closed line along the muscle round the left ventricle's cavity, if the slice has one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..curves import differences, evenly_spaced, smoothed, unit
from .paths import best_path
from .systole import STEP_MM, Systole

RING_RADII_MM = (11.0, 15.0, 20.0, 26.0, 33.0)
CANDIDATES = 3
RAYS, POINTS = 48, 72
RADII_MM = np.geomspace(6, 100, 72)
STEPS = np.arange(-6, 7)
FULL_SHORTENING = 0.15
"""Of healthy muscle. More counts no more, or the line would hug the endocardium."""
HALF_WALL_MM = 7.0
LEAST_SHORTENING, LEAST_TAGGED = 0.04, 0.15
LEAST_SHARE = 0.5
"""Of the line, that must be tagged and shorten. The base of a long-axis view is a quarter of it."""
MOST_CAVITY_TAGS = 0.65


@dataclass(frozen=True, eq=False)
class Midline:
    points: np.ndarray
    """(POINTS, 2), counter-clockwise."""
    tagged: np.ndarray
    shortening: np.ndarray
    cavity_tagged: float

    @property
    def level(self) -> float:
        """The confidence that sound muscle has here."""
        return float(np.percentile(self.tagged, 70))

    @property
    def score(self) -> float:
        return float(np.mean((self.tagged - self.cavity_tagged).clip(0) * self.shortening.clip(None, FULL_SHORTENING)))

    @property
    def is_ventricle(self) -> bool:
        is_muscle = (self.tagged > self.level / 2) & (self.shortening > LEAST_SHORTENING / 2)
        return bool(
            self.level > LEAST_TAGGED
            and is_muscle.mean() > LEAST_SHARE
            and np.average(self.shortening, weights=self.tagged) > LEAST_SHORTENING
            and self.cavity_tagged < MOST_CAVITY_TAGS * self.level
        )


def find_midline(systole: Systole, centres: Sequence[np.ndarray] = ()) -> Midline | None:
    lines = []
    for centre in centres or _likely_centres(systole):
        for _ in range(2):
            points = _trace(systole, centre)
            centre = points.mean(0)
        lines.append(describe(systole, points))
    return max((line for line in lines if line.is_ventricle), key=lambda line: line.score, default=None)


def describe(systole: Systole, points: np.ndarray) -> Midline:
    centre = points.mean(0)
    cavity = centre + np.array([0.15, 0.3, 0.45])[:, None, None] * (points - centre)
    shortening = systole.shortening(points, unit(differences(points, True)))
    return Midline(points, systole.tagged_at(points), shortening, float(np.median(systole.tagged_at(cavity))))


def _likely_centres(systole: Systole) -> np.ndarray:
    """Of rings whose tagged tissue shortens along them: a Hough transform of the strain."""
    xx, xy, yy = (systole.cauchy_green - np.array([1, 0, 1])[:, None, None]).clip(-0.5, 0.5) * systole.tagged
    shape = [fft.next_fast_len(count + round(1.5 * RING_RADII_MM[-1] / STEP_MM)) for count in xx.shape]
    arm = STEP_MM * np.add.outer(fft.fftfreq(shape[0], 1 / shape[0]), 1j * fft.fftfreq(shape[1], 1 / shape[1]))
    shear, swelling = fft.fft2((xx - yy) / 2 - 1j * xy, shape), fft.fft2((xx + yy) / 2, shape)
    double_angle, votes = np.exp(2j * np.angle(arm)), []
    for radius_mm in RING_RADII_MM:
        ring = np.exp(-(((np.abs(arm) - radius_mm) / (0.2 * radius_mm)) ** 2))
        shortening = fft.ifft2(shear * fft.fft2(ring * double_angle) - swelling * fft.fft2(ring)).real / ring.sum()
        votes.append(shortening[: xx.shape[0], : xx.shape[1]])
    best = np.max(votes, 0)
    peaks = np.argwhere(best == ndimage.maximum_filter(best, 7))
    return STEP_MM * peaks[np.argsort(-best[tuple(peaks.T)])[:CANDIDATES]]


def _trace(systole: Systole, centre: np.ndarray) -> np.ndarray:
    """The line round `centre` with the most tags and shortening on it, and the fewest tags inside."""
    turn = 2 * np.pi / RAYS
    outwards = np.stack([np.cos(turn * np.arange(RAYS)), np.sin(turn * np.arange(RAYS))], -1)[:, None]
    points = centre + RADII_MM[:, None] * outwards
    tagged = systole.tagged_at(points)
    tagged /= max(np.percentile(tagged[:, RADII_MM < 40].max(1), 70), 1e-6)
    slopes = STEPS * np.log(RADII_MM[1] / RADII_MM[0]) / turn
    directions = unit((outwards[..., ::-1] * [-1, 1])[:, :, None] + slopes[:, None] * outwards[:, :, None])
    contracts = (systole.shortening(points[:, :, None], directions) / FULL_SHORTENING).clip(-1, 1)
    beyond_blood = (tagged - tagged.min(1, where=RADII_MM < 20, initial=1, keepdims=True) - 0.2).clip(0)
    enclosed_mm = np.cumsum(beyond_blood * np.gradient(RADII_MM), 1)
    enclosed_mm = enclosed_mm[:, np.searchsorted(RADII_MM, RADII_MM - HALF_WALL_MM)]
    scores = tagged[..., None].clip(0, 1.2) * (0.7 + contracts) - 0.08 * enclosed_mm[..., None] - 0.35 * slopes**2
    line = points[np.arange(RAYS), best_path(scores, True)]
    return smoothed(evenly_spaced(line, POINTS, True), 3.5, True)
