"""The harmonic and untagged images of volumes, by band-pass filters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from ...core.geometry import Grid, Volume
from ...physics.forward import SeriesModel
from .harmonics import INVERTING_DEPTH, Harmonics, Read, band, noise_of, phases_of, resampled, visible_order, wave_of

SAMPLES_PER_PERIOD = 3.3
ENVELOPE_PERIODS = 0.45
"""Across the lines, a Gaussian of this width leaves a fiftieth of them."""


class Volumes:
    """Three or more series, on one grid of cubic voxels within `region`."""

    def __init__(self, read: Read, frame_count: int, series: Sequence[SeriesModel], region: Grid) -> None:
        tags = [tag for model in series for tag in model.tags]
        finest_mm = min(tag.spacing_mm / (1 + (tag.depth > INVERTING_DEPTH)) for tag in tags)
        self.grid = grid = region.covering(finest_mm / SAMPLES_PER_PERIOD)
        scans = np.array(
            [[resampled(Volume(read(s, n), m.grid), grid) for n in range(frame_count)] for s, m in enumerate(series)]
        )
        self.scans, self.untagged = np.nan_to_num(scans), np.empty_like(scans)
        carriers, bends = phases_of(tags, grid)
        waves = np.array([wave_of(tag, grid) for tag in tags], np.float32)
        images = np.empty((frame_count, len(tags), *grid.shape), np.complex64)
        orders, first = np.ones((frame_count, len(tags)), int), 0
        for s, model in enumerate(series):
            own = range(first, first := first + len(model.tags))
            for n, scan in enumerate(self.scans[s]):
                orders[n, own] = order = visible_order(scan, model.tags, waves[own])
                padded = [fft.next_fast_len(size + 6) for size in grid.shape]
                spectrum, within = fft.fftn(scan, padded), tuple(map(slice, grid.shape))
                for tag in own:
                    passed = fft.ifftn(band(spectrum, order * waves[tag]))[within]
                    images[n, tag] = passed * np.exp(-1j * order * carriers[tag])
                across = np.abs(waves[own]).max(0) / np.square(waves[own]).sum(1).max()
                self.untagged[s, n] = ndimage.gaussian_filter(scan, ENVELOPE_PERIODS * 2 * np.pi / order * across)
        self.untagged[np.isnan(scans)] = np.nan
        # The first series has no tags along the last one's wave.
        noise = noise_of(self.scans[0], 0.7 * order * (waves[0] + waves[-1]), images[0, 0])
        self.harmonics = Harmonics(images, orders, waves, bends, noise)
