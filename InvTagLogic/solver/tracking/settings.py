"""Settings of the motion's model, and of the steps that track a frame."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MotionSettings:
    node_mm: float = 6.0
    squarings: int = 6


@dataclass(frozen=True)
class TrackingSettings:
    coarse_mm: float = 2.0
    tracking_steps: int = 6
    """Of Gauss-Newton for a frame, at most."""
    refining_steps: int = 3
    network_steps: int = 15
    """Of conjugate gradients on the network's weights in each of those."""
    noise_inflation: float = 1.5
    """Errors of the anatomy are not white, so the tracker trusts the scans less than their residual suggests."""
