"""How well the fitted model explains one series in one frame. The solver measures it; the quality checks judge it."""

from __future__ import annotations

from dataclasses import dataclass

from .geometry import Volume


@dataclass(frozen=True, eq=False)
class Misfit:
    """Local figures on a grid of about 4 mm, in the frame's own positions, of scans low-passed to about 2 mm."""

    residual: Volume
    """The RMS of scan minus model."""
    signal: Volume
    """The mean of the model; 0 where the series has no usable samples."""
    tag_signal: Volume
    """The RMS of the part of the model that is tags."""
    noise: float
    """The residual that noise alone would give."""
