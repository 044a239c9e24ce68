"""Settings of tracking by phase. Lengths are in tag periods, so that they suit any spacing."""

from __future__ import annotations

from dataclasses import dataclass, replace

NODES_PER_PERIOD = 2.3
WALL_SMOOTHING_MM = 3.35
"""A third of a heart's wall, which is no thicker under wider tags."""


@dataclass(frozen=True)
class Stiffness:
    """Of the prior on a displacement, against a node with clear tags."""

    bending: float
    """The length over which second differences are smoothed in tagged tissue."""
    sliding: float
    """A second difference beyond this is two tissues that slide, and is hardly held back."""
    untagged_share: float
    """Of the bending stiffness, in blood and air, which follow the tissue around them."""
    stretching: float
    """Of first differences there, without which they would go on in a straight line."""
    rest: float
    """The pull towards no motion."""
    third_order: float = 0.0
    """As `bending`. Second differences would flatten a thickening wall, whose stretch turns with the wall."""
    incompressibility: float = 0.0


@dataclass(frozen=True)
class PhaseSettings:
    step: Stiffness = Stiffness(0.35, 0.3, 0.15, 0.001, 1e-3)
    """On what is new in a frame, as it is first followed."""
    whole: Stiffness = Stiffness(0.3, 0.5, 0.01, 0.0003, 1e-4)
    """On each temporal mode of all frames."""
    fine: Stiffness = Stiffness(0.2, 0.5, 0.003, 0.0001, 3e-5, 0.6)
    """Likewise, once the tags' whole pattern is fitted."""
    rounds: int = 1
    pattern_rounds: int = 4
    half_precision_rad: float = 0.1
    """The noise of a frame's phase at which that frame counts half."""


IN_VOLUMES = PhaseSettings(
    step=Stiffness(0.6, 0.3, 0.02, 0.003, 1e-3, incompressibility=1.0),
    whole=Stiffness(0.25, 0.5, 0.01, 0.0001, 3e-5, incompressibility=16.0),
    rounds=3,
    pattern_rounds=0,
)


def in_slices(period_mm: float) -> PhaseSettings:
    usual = PhaseSettings()
    return replace(
        usual, fine=replace(usual.fine, third_order=min(usual.fine.third_order, WALL_SMOOTHING_MM / period_mm))
    )
