"""Baselines that filter the spectrum: LowpassFuse, HARP and sHARP."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..truth import Case

LOWPASS_SIGMA_PERIODS = 0.35


def tagged_frames(case: Case, frame: int) -> list[np.ndarray]:
    return [case.scan(series, frame) for series in case.tag_directions]


def _period_mm(case: Case) -> float:
    # The magnitude of a signed sinusoid repeats twice as often.
    return case.facts["tag_spacing_mm"] / (2 if case.facts.get("cspamm") == "subtracted" else 1)


def _frequencies(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Cycles per voxel along x, y and z."""
    return list(np.meshgrid(*(fft.fftfreq(n).astype(np.float32) for n in shape), indexing="ij", sparse=True))[::-1]


def _smooth_along(volume: np.ndarray, direction: np.ndarray, sigma_mm: float) -> np.ndarray:
    margins = [round(4 * sigma_mm * abs(part)) for part in direction[::-1]]
    padded = np.pad(volume, [(margin, margin) for margin in margins], mode="symmetric")
    along = sum(float(part) * k for part, k in zip(direction, _frequencies(padded.shape), strict=True))
    smooth = fft.ifftn(fft.fftn(padded) * np.exp(-2 * (np.pi * sigma_mm * along) ** 2)).real
    return smooth[tuple(slice(margin, margin + n) for margin, n in zip(margins, volume.shape, strict=True))]


def lowpass_fuse(case: Case, frame: int) -> np.ndarray:
    """The mean of the series, each smoothed across its tags with a 1D Gaussian."""
    smoothed = []
    for series, directions in case.tag_directions.items():
        volume = case.scan(series, frame)
        for direction in directions:
            volume = _smooth_along(volume, direction, LOWPASS_SIGMA_PERIODS * _period_mm(case))
        smoothed.append(volume)
    return np.mean(smoothed, axis=0)


def harmonic_images(case: Case, frame: int) -> list[np.ndarray]:
    """For each tag, the complex image of a band around its frequency, with half that frequency as radius."""
    images, axes = [], range(3 - case.dimensions, 3)
    for series, directions in case.tag_directions.items():
        spectrum = fft.fftn(case.scan(series, frame), axes=axes)
        frequencies = _frequencies(spectrum.shape)[: case.dimensions]
        for direction in directions:
            offsets = [k * _period_mm(case) - float(part) for k, part in zip(frequencies, direction, strict=False)]
            radius = np.sqrt(sum(offset**2 for offset in offsets))
            images.append(fft.ifftn(spectrum / (1 + np.exp(np.minimum((radius - 0.5) * 20, 50))), axes=axes))
    return images


def harp_demodulation(case: Case, frame: int) -> np.ndarray:
    return np.mean([np.abs(image) for image in harmonic_images(case, frame)], axis=0)


def sharp_channels(case: Case, frame: int) -> list[np.ndarray]:
    """DRIMET's input: the sine and cosine of each harmonic phase, faded out where there is no signal."""
    images = harmonic_images(case, frame)
    strength = np.sum([np.abs(image) for image in images], axis=0)
    weight = np.clip(strength / (0.5 * np.percentile(strength, 90)), 0, 1)
    return [weight * part(np.angle(image)) for image in images for part in (np.sin, np.cos)]
