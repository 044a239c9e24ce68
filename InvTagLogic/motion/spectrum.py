"""A Gaussian prior on the velocity's Fourier features, whose spectrum is learned from each frame by the evidence.

Swirl and compression have a spectrum each, so incompressibility is found in the data and never imposed.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..physics.separable import as_tensor
from .network import VelocityNetwork

BANDS = 10
LONGEST_WAVE_MM = 160.0
BROAD_LENGTH_MM = 14.0
LEAST_DECAY, MOST_DECAY = 3.0, 22.0
"""Between bands the variance falls by a power of the frequency within these."""
UNRESOLVED_DECAY, RESOLVED_VOXELS = 8.0, 3
"""Waves of fewer voxels hardly show in the scans, and the evidence would wrongly rule them out. Their variance falls
no faster than that of tissue whose strain has kinks, as it has where it is held."""
LEAST_COMPRESSION = 2e-3
"""Of the swirl's variance. The update multiplies, so a spectrum that reached zero could never leave it."""
MOST_GROWTH = 30.0
"""Of a band's variance in one update."""
BROAD_SHAPES = {3: (4, 0.3), 2: (3, 1.0)}
"""By the motion's dimensions: the broad spectrum's decay, and its compression. Nothing keeps the area of a slice."""
TINY = 1e-9


class MotionSpectrum:
    """Spectra are (2, bands) arrays of the variance of swirling and of compressing amplitudes, in mm²."""

    def __init__(self, network: VelocityNetwork, unmeasured: np.ndarray, voxel_mm: float = 0.0) -> None:
        """`unmeasured` is a unit vector along which there is no motion, or zero. `voxel_mm` is that of the scans."""
        nodes, device = network.nodes, network.device
        frequency = np.linalg.norm(network.rad_per_mm, axis=0)
        spanned = np.array(nodes.shape) > 1
        highest = np.pi / nodes.spacing_mm[spanned].min()
        self.bands = np.geomspace(2 * np.pi / LONGEST_WAVE_MM, highest, BANDS)
        self._most_decay = np.where(self.bands * RESOLVED_VOXELS * voxel_mm > 2 * np.pi, UNRESOLVED_DECAY, MOST_DECAY)
        at = np.interp(np.log(frequency.clip(TINY)), np.log(self.bands), np.arange(BANDS)).ravel()
        self._shares = as_tensor((1 - np.abs(at - np.arange(BANDS)[:, None])).clip(0), device)
        steps = np.abs(np.tensordot((nodes.axes * nodes.spacing_mm).T, network.rad_per_mm, 1))
        within_nodes = steps.max(0) < 0.999 * np.pi
        in_plane = np.tensordot(np.eye(3) - np.outer(unmeasured, unmeasured), network.rad_per_mm, 1)
        self._used = as_tensor((frequency > 0) & (frequency < 0.999 * highest) & within_nodes, device)
        self._directions = as_tensor(in_plane / np.linalg.norm(in_plane, axis=0).clip(TINY), device)
        dimensions = 3 - int(unmeasured.any())
        self._components = as_tensor(np.array([dimensions - 1, 1]), device)[:, None]
        self._decay, self._compression = BROAD_SHAPES[dimensions]
        self._node_share = float(np.prod(nodes.shape) / np.prod(network.period))

    def broad(self, rms_mm: float) -> np.ndarray:
        """A first guess that allows any smooth motion of about this size."""
        shape = (1 + (self.bands * BROAD_LENGTH_MM) ** 2) ** -self._decay * np.array([[1.0], [self._compression]])
        return shape * rms_mm**2 / self.mean_square_mm2(shape)

    def variances(self, spectrum: np.ndarray) -> Tensor:
        """(2, i, j, k): the variance of each amplitude."""
        logs = as_tensor(np.log(spectrum), self._shares.device) @ self._shares
        return (logs.exp().view(2, *self._used.shape) * self._used).clamp_(min=TINY)

    def mean_square_mm2(self, spectrum: np.ndarray) -> float:
        return float((self.variances(spectrum).flatten(1) * self._components).sum(0).mean())

    def scale(self, amplitudes: Tensor, factors: Tensor) -> Tensor:
        """Multiply the swirling and the compressing part of (3, i, j, k) amplitudes by a factor each."""
        along = self._directions * (self._directions * amplitudes).sum(0)
        return (amplitudes - along).mul_(factors[0]).addcmul_(along, factors[1])

    def learned(self, spectrum: np.ndarray, amplitudes: Tensor, information: Tensor) -> np.ndarray:
        """One step of MacKay's update: the power found in each band, over the share of it that the data can fix.

        `information` is the data's curvature at each node, in 1/mm². Each node counts as if all were like it.
        """
        along = (self._directions * amplitudes).sum(0).square()
        power = torch.stack([(amplitudes.square().sum(0) - along).clamp(min=0), along])
        variances = self.variances(spectrum)
        found = (power / variances * self._used).flatten(1) @ self._shares.T
        expected = (self._determined(variances, information) * self._used).flatten(1) @ self._shares.T
        # Bands that hold few waves would follow chance; half a wave's worth of inertia holds them.
        ratio = ((found + 0.5) / (expected * self._components + 0.5)).cpu().numpy()
        return self._regular(spectrum * ratio.clip(1 / MOST_GROWTH, MOST_GROWTH))

    def error_mm(self, spectrum: np.ndarray, information: Tensor) -> Tensor:
        """The posterior's RMS error at nodes that have this much information about them."""
        levels = as_tensor(np.logspace(-4, 6, 41), information.device)
        variances = self.variances(spectrum).flatten(1)
        left = torch.stack([(variances / (1 + variances * level) * self._components).sum(0).mean() for level in levels])
        return _lookup(information, levels, left).sqrt()

    def _determined(self, variances: Tensor, information: Tensor) -> Tensor:
        ordered = information.flatten().sort().values
        typical = ordered[torch.linspace(0.5, 63.5, 64, device=ordered.device).mul(len(ordered) / 64).long()]
        levels = as_tensor(np.logspace(-9, 7, 65), variances.device)
        gain = levels[:, None] * typical
        return _lookup(variances, levels, (gain / (1 + gain)).mean(1) * self._node_share + 1e-20)

    def _regular(self, spectrum: np.ndarray) -> np.ndarray:
        step = self.bands[1] / self.bands[0]
        for band in range(1, BANDS):
            least = LEAST_DECAY if band > 3 else -LEAST_DECAY
            before, most = spectrum[:, band - 1], self._most_decay[band]
            spectrum[:, band] = spectrum[:, band].clip(before * step**-most, before * step**-least)
        spectrum[1] = spectrum[1].clip(LEAST_COMPRESSION * spectrum[0])
        return spectrum.clip(TINY, 1e7)


def _lookup(x: Tensor, levels: Tensor, values: Tensor) -> Tensor:
    """Interpolate, in logarithms, a table whose `levels` are in equal ratios."""
    at = ((x / levels[0]).clamp(min=1).log() / (levels[1] / levels[0]).log()).clamp(max=len(levels) - 1.001)
    logs, below = values.log(), at.long()
    return torch.lerp(logs[below], logs[below + 1], at - below).exp()
