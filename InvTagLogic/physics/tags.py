"""SPAMM tags and their fading."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb

import numpy as np
import torch
from torch import Tensor

from ..core.geometry import Grid, Volume
from .resampling import sample_at
from .separable import as_tensor

UNFOLDED_DEPTH = 0.52
"""A tag up to this deep hardly inverts the magnetisation, so taking the magnitude does not change it."""
TYPICAL_TISSUE = 0.45
"""The intensity, on the solver's scale of 0 to 1, at which a fading's `contrast` holds."""


@dataclass(frozen=True, eq=False)
class Tag:
    """q(r) = depth cos θ(r) + 1 - depth, with θ(r) = 2π (direction · r + bend(r)) / spacing + phase.

    In the paper's terms, α = (depth, spacing, phase, 1 - depth). A total flip angle f gives a depth of sin²(f / 2).
    """

    direction_lps: np.ndarray
    spacing_mm: float
    phase_rad: float
    depth: float
    bend_mm: Volume | None = None
    order: int = 1
    """Of the binomial pulses: 1 for 1-1, 2 for 1-2-1. Higher orders give the same darkest value in sharper lines."""

    def angle(self, positions_mm: Tensor) -> Tensor:
        """θ at (3, ...) positions in the reference frame."""
        across_mm = torch.tensordot(as_tensor(self.direction_lps, positions_mm.device), positions_mm, 1)
        if self.bend_mm is not None:
            bend = as_tensor(self.bend_mm.voxels, positions_mm.device)
            across_mm = across_mm + sample_at(bend[None], self.bend_mm.grid, positions_mm)[0]
        return across_mm * (2 * np.pi / self.spacing_mm) + self.phase_rad

    def moved(self, rigid: np.ndarray) -> Tag:
        direction, bend = rigid[:3, :3] @ self.direction_lps, self.bend_mm
        phase_rad = self.phase_rad - 2 * np.pi * float(direction @ rigid[:3, 3]) / self.spacing_mm
        if bend is not None:
            bend = Volume(bend.voxels, Grid(bend.grid.shape, rigid @ bend.grid.affine))
        return replace(self, direction_lps=direction, phase_rad=phase_rad, bend_mm=bend)

    def profile(self, angle: Tensor) -> Tensor:
        cosine = angle.cos()
        *lower, highest = spamm_polynomial(self.depth, self.order).tolist()
        profile = (cosine * highest).add_(lower.pop())
        for coefficient in reversed(lower):
            profile = (profile * cosine).add_(coefficient)
        return profile


def spamm_polynomial(depth: float, order: int) -> np.ndarray:
    """The magnetisation that binomial pulses leave is a polynomial in cos θ: its coefficients, lowest first."""
    if order == 1:
        return np.array([1 - depth, depth])
    angles, flip = np.linspace(0, np.pi, order + 1), 2 * np.arcsin(np.sqrt(np.clip(depth, 0, 1)))
    across, along = np.zeros(order + 1, complex), np.ones(order + 1)
    for pulse in range(order + 1):
        tipped = (along + 1j * across.real) * np.exp(1j * flip * comb(order, pulse) / 2**order)
        across, along = -(tipped.imag + 1j * across.imag) * np.exp(1j * angles), tipped.real
    return np.polynomial.polynomial.polyfit(np.cos(angles), along, order)


def tag_pattern(tags: Sequence[Tag], angles: Tensor) -> Tensor:
    """The product of the tags of one series, given one volume of θ for each."""
    pattern = tags[0].profile(angles[0])
    for tag, angle in zip(tags[1:], angles[1:], strict=True):
        pattern = pattern * tag.profile(angle)
    return pattern


@dataclass(frozen=True)
class Fading:
    """f(q) = contrast q + recovered, the paper's β.

    With a `tissue_rate`, tissue of intensity a keeps exp(-rate (a - typical)) times that contrast, and has come
    correspondingly closer to the steady state.
    """

    contrast: float = 1.0
    recovered: float = 0.0
    tissue_rate: float = 0.0

    @property
    def steady_state(self) -> float:
        return float(np.clip(self.recovered / max(1 - self.contrast, 0.02), -1.2, 1.2))

    def __call__(self, pattern: Tensor, anatomy: Tensor | None = None) -> Tensor:
        """The signed magnetisation per unit of anatomy."""
        faded = (pattern * self.contrast).add_(self.recovered)
        if self.tissue_rate == 0 or anatomy is None:
            return faded
        excess = (anatomy.clamp(0, 1.2) - TYPICAL_TISSUE).mul_(-self.tissue_rate).expm1_()
        return faded.addcmul_(excess, pattern - self.steady_state, value=self.contrast)
