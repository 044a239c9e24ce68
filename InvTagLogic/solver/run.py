"""What every step is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch

from ..core.result import Result
from ..priors.prior import Prior
from .estimate import Estimate
from .presets import Preset
from .scans import Scans

Kept = TypeVar("Kept")


@dataclass(eq=False)
class Run:
    scans: Scans
    preset: Preset
    prior: Prior
    seed: int
    tag_spacing_hint_mm: float | None
    estimate: Estimate
    start: Result | None = None
    report: Callable[[float], None] = lambda share: None
    """Hears how much of the present step is done."""
    _kept: dict[Any, Any] = field(default_factory=dict)

    @property
    def device(self) -> torch.device:
        return self.scans.device

    def kept(self, make: Callable[[Run], Kept]) -> Kept:
        """`make(self)`, made once for as long as the calibration and the anatomy stay the same."""
        if make not in self._kept:
            self._kept[make] = make(self)
        return self._kept[make]

    def forget(self) -> None:
        self._kept.clear()
