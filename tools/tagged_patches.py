"""Random patches of tagged slices, with the untagged image and the harmonic images that belong to each.

A patch is layers of tissue, each with its own brightness, motion and fading, so that tags jump and end at its edges.
No organ is modelled, but for rings that thicken.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, ndimage

from InvTagLogic.solver.tags.network import PERIODS_PX

SIDE = 56
FINE = 2 * SIDE
"""Tissue is drawn at twice the resolution of the scan."""
PLACES = ((np.indices((FINE, FINE)) - SIDE) / 2).astype(np.float32)
"""In pixels from the centre."""
Random = np.random.Generator


@dataclass
class Layer:
    share: np.ndarray
    """Of each place that it covers."""
    density: np.ndarray
    contrast: np.ndarray | float
    origins: np.ndarray
    """Where each place lay when the tags were printed."""
    chemical_shift: tuple[int, int] = (0, 0)
    """Fat shows beside its true place, which leaves a dark gap on one side and a bright overlap on the other."""


def _between(rng: Random, low: float, high: float) -> float:
    """Even on a log scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@cache
def _bumps(count: int) -> np.ndarray:
    gap = FINE / count
    bumps = np.exp(-(((np.arange(FINE)[:, None] - gap * np.arange(-1, count + 2)) / gap) ** 2) / 1.5)
    return (bumps / np.linalg.norm(bumps, axis=1, keepdims=True)).astype(np.float32)


def _field(rng: Random, scale_px: float) -> np.ndarray:
    """Smooth noise of unit variance."""
    bumps = _bumps(max(1, round(SIDE / scale_px)))
    return bumps @ rng.standard_normal((bumps.shape[1],) * 2, np.float32) @ bumps.T


def _inside(rng: Random, depth_px: np.ndarray) -> np.ndarray:
    return np.clip(0.5 + depth_px / _between(rng, 0.5, 3), 0, 1)


def _density(rng: Random, textures: list[np.ndarray]) -> np.ndarray:
    level = _between(rng, 0.03, 0.3) if rng.random() < 0.15 else _between(rng, 0.35, 1.6)
    if textures and rng.random() < 0.2:
        image, angle = textures[rng.integers(len(textures))], rng.uniform(0, 2 * np.pi)
        turn = rng.uniform(0.9, 2) * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        at = np.tensordot(turn, PLACES, 1) + (rng.uniform(0.25, 0.75, 2) * image.shape)[:, None, None]
        return 1.5 * level * ndimage.map_coordinates(image, at, order=1)
    grain = _between(rng, 0.01, 0.2) * _field(rng, _between(rng, 1.2, 8))
    return level * np.exp(grain + rng.uniform(0, 0.2) * _field(rng, 25))


def _origins(rng: Random, strain: float) -> np.ndarray:
    scale = _between(rng, 8, 40)
    linear = np.eye(2) + strain * rng.normal(0, 0.09, (2, 2))
    bend = strain * rng.uniform(0, 0.09) * scale * np.stack([_field(rng, scale), _field(rng, scale)])
    return np.tensordot(linear.astype(np.float32), PLACES, 1) + bend


def _shift(rng: Random, size_px: float) -> np.ndarray:
    return rng.normal(0, size_px, (2, 1, 1)).astype(np.float32)


def _ring(rng: Random, period: float, strain: float) -> tuple[np.ndarray, ...]:
    """The shares of a contracted ring, of its cavity and of a cover on a part of it, and the ring's origins."""
    inner, thickness = period * rng.uniform(0.8, 5), period * rng.uniform(0.7, 3.2)
    angle, distance = rng.uniform(0, 2 * np.pi), rng.uniform(0, inner + 6)
    x, y = PLACES[0] - float(distance * np.cos(angle)), PLACES[1] - float(distance * np.sin(angle))
    radius = np.hypot(x, y) + 1e-3
    middle = inner + thickness / 2
    relaxed = middle * (1 + strain * rng.uniform(0, 0.42))
    before = np.sqrt(np.maximum(relaxed**2 + rng.uniform(1 - 0.25 * strain, 1) * (radius**2 - middle**2), 0))
    turn = strain * (rng.normal(0, 0.12) + rng.normal(0, 0.07) * (radius - middle) / thickness)
    turned = np.stack([x * np.cos(turn) - y * np.sin(turn), x * np.sin(turn) + y * np.cos(turn)])
    origins = turned * before / radius + _origins(rng, 0.4 * strain) - PLACES + _shift(rng, 10)
    outline = radius + rng.uniform(0, 1.5) * _field(rng, 14)
    trabeculae = rng.uniform(0, 1.2) ** 2 * _field(rng, 3)
    outer, cover = inner + thickness - outline, rng.uniform(1, 6) * np.tanh(3 * _field(rng, 25) + 1)
    return _inside(rng, outer), _inside(rng, inner - outline + trabeculae), _inside(rng, outer + cover), origins


def _shape(rng: Random) -> np.ndarray:
    scale = _between(rng, 10, 60)
    depth = scale * (_field(rng, scale) - rng.uniform(0, 1)) + rng.uniform(0, 1) ** 2 * _field(rng, 4)
    return _inside(rng, _between(rng, 0.7, 6) - np.abs(depth) if rng.random() < 0.4 else depth)


def _layers(rng: Random, period: float, textures: list[np.ndarray], is_early: bool) -> list[Layer]:
    contrast = rng.uniform(0.75, 1) if is_early else _between(rng, 0.07, 0.85)
    strain = rng.uniform(0, 0.2) if is_early else rng.uniform(0, 1.2)

    def tissue(share: np.ndarray, origins: np.ndarray) -> Layer:
        faded = contrast ** (rng.uniform(2, 5) if rng.random() < 0.2 else rng.uniform(0.7, 1.4))
        varied = np.minimum(faded * np.exp(rng.uniform(0, 0.2) * _field(rng, 14)), 1)
        return Layer(share, _density(rng, textures), varied, origins)

    def blood(share: np.ndarray, origins: np.ndarray) -> Layer:
        if is_early or rng.random() < 0.15:
            stirred = origins + rng.uniform(0, 1.3) ** 2 * np.stack([_field(rng, 6), _field(rng, 6)])
            return Layer(share, _density(rng, []), contrast * rng.uniform(0.1, 1), stirred)
        return Layer(share, _density(rng, []), 0.0, origins)

    def fat(share: np.ndarray, origins: np.ndarray) -> Layer:
        shift = rng.permutation([0, rng.integers(-4, 5)])
        printed = origins + _shift(rng, 0.08 * period)
        return Layer(share, 1.5 * _density(rng, []), contrast ** rng.uniform(2, 5), printed, tuple(shift))

    layers = [tissue(np.ones((FINE, FINE), np.float32), _origins(rng, strain * rng.integers(2)) + _shift(rng, 10))]
    for _ in range(rng.integers(1, 4)):
        kind, share, below = rng.random(), _shape(rng), layers[-1].origins
        if kind < 0.25:
            layers.append(Layer(share, share * (rng.integers(2) * rng.uniform(0, 0.08)), contrast, below))
        elif kind < 0.4:
            layers.append(blood(share, below))
        elif kind < 0.5:
            layers.append(fat(share, below))
        elif kind < 0.72:
            layers.append(tissue(share, below + rng.integers(2) * _shift(rng, 0.1 * period)))
        else:
            layers.append(tissue(share, _origins(rng, strain) + _shift(rng, 0.4 if is_early else 10)))
    if rng.random() < 0.7:
        wall, cavity, cover, origins = _ring(rng, period, strain)
        origins = layers[-1].origins if is_early else origins
        if rng.random() < 0.35:
            layers.append(fat(cover * (1 - wall), origins))
        layers += [tissue(wall, origins), blood(cavity, origins)]
    return layers


def _waves(rng: Random, period: float) -> np.ndarray:
    angle = np.pi / 4 * rng.integers(8) if rng.random() < 0.5 else rng.uniform(0, 2 * np.pi)
    angles = angle + np.array([0, rng.choice([-1, 1]) * np.pi / 2 + rng.normal(0, 0.02)])
    lengths = 2 * np.pi / period * np.array([1, (rng.random() < 0.7) * rng.normal(1, 0.02)])
    return (lengths[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)).astype(np.float32)


@dataclass
class Profile:
    """1 - 2 depth sin²(θ/2)^exponent. A depth of 0 stands for |cos(θ/2)|^exponent, of CSPAMM."""

    depth: float
    exponent: float
    side_lobes: float = 0.0
    order: int = 1
    """2 where the magnitude of an inverting tag shows twice as many lines, and the solver looks for those."""

    def __call__(self, phase: np.ndarray) -> np.ndarray:
        dark = np.clip((1 - np.cos(phase / self.order)) / 2, 1e-4, 1 - 1e-4)
        if not self.depth:
            return (1 - dark) ** (self.exponent / 2)
        return 1 - 2 * self.depth * dark**self.exponent - 4 * self.side_lobes * dark * (1 - dark) ** 2

    def coefficient(self, n: int) -> float:
        cycle = np.linspace(0, 2 * np.pi * self.order, 64, endpoint=False)
        return float(np.mean((abs(self(cycle)) if self.order == 2 else self(cycle)) * np.cos(n * cycle)))


def _profiles(rng: Random, count: int, is_early: bool) -> list[Profile]:
    """A grid's two directions may be printed to different depths."""
    if is_early and rng.random() < 0.2:
        return [Profile(rng.uniform(0.72, 1), 1.0, order=2)] * count
    if rng.random() < 0.18:
        return [Profile(0.0, rng.uniform(0.6, 1.6))] * count
    depth, exponent = (0.5 if rng.random() < 0.45 else rng.uniform(0.35, 0.88)), _between(rng, 0.9, 3.5)
    flaws = rng.random() < 0.4
    return [Profile(depth * rng.normal(1, 0.08 * flaws), exponent, rng.normal(0, 0.2 * flaws)) for _ in range(count)]


def _scanned(rng: Random, images: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Through a window in k-space that passes the tags. The last image is noise."""
    frequency = 2 * np.pi * fft.fftfreq(SIDE)
    least = np.minimum(1.2 * np.abs(waves).max(0), np.pi)
    edges = [np.pi if rng.random() < 0.45 else rng.uniform(low, np.pi) for low in least]
    blur = rng.integers(2) * rng.uniform(0, 0.8) / np.linalg.norm(waves[0])
    rows, columns = ((np.abs(frequency) <= edge) * np.exp(-((blur * frequency) ** 2) / 2) for edge in edges)
    kept = np.r_[: SIDE // 2, -SIDE // 2 : 0]
    spectra = fft.fft2(images, norm="forward")[:, kept][:, :, kept]
    noise = rng.standard_normal((2, SIDE, SIDE), np.float32) / SIDE
    spectra = np.concatenate([spectra, (noise[:1] + 1j * noise[1:])])
    return fft.ifft2(spectra * np.outer(rows, columns).astype(np.float32), norm="forward")


def patch(rng: Random, textures: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A tagged image, its (2, 2) wave vectors as the solver would find them, and the 5 channels to predict."""
    period = _between(rng, *PERIODS_PX) if rng.random() < 0.55 else rng.uniform(4, 6)
    waves, is_early = _waves(rng, period), rng.random() < 0.25
    count = 2 if waves[1].any() else 1
    profiles = _profiles(rng, count, is_early)
    means, firsts = (np.array([one.coefficient(n) for one in profiles], np.float32) for n in (0, 1))
    strengths = (4 * firsts * means[::-1] ** (count - 1))[:, None, None]
    images = np.zeros((4, FINE, FINE), np.complex64)
    for layer in _layers(rng, period, textures, is_early):
        phases = np.tensordot(waves[:count], layer.origins.astype(np.float32), 1)
        own = np.zeros_like(images)
        pattern = np.prod([profile(phase) for profile, phase in zip(profiles, phases, strict=True)], 0)
        own[0] = layer.density * (1 - layer.contrast * (1 - pattern))
        own[1] = layer.density
        amplitude = strengths * layer.density * layer.contrast
        own.real[2 : 2 + count], own.imag[2 : 2 + count] = amplitude * np.cos(phases), amplitude * np.sin(phases)
        images += np.roll(layer.share * own, layer.chemical_shift, (1, 2)) - layer.share * images
    tagged, untagged, *harmonics, noise = _scanned(rng, images, waves)
    tagged = np.abs(tagged + _between(rng, 0.004, 0.09) * noise)
    wanted = np.stack([np.abs(untagged), *(part for one in harmonics for part in (one.real, one.imag))])
    for axis in np.flatnonzero(rng.random(2) < 0.1):  # the image's edge
        beyond = np.abs(np.indices(tagged.shape)[axis] - rng.choice([0, SIDE])) < rng.integers(6, 16)
        tagged[beyond], wanted[:, beyond] = 0, 0
    return tagged, waves * np.float32(rng.normal(1, 0.015)), wanted
