"""What every step is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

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

    @property
    def device(self) -> torch.device:
        return self.scans.device

    def kept(self, make: Callable[[Run], Kept]) -> Kept:
        """`make(self)`, made once for as long as the calibration and the anatomy stay the same."""
        return self.estimate.kept(_of_run, make, self)

    def forget(self) -> None:
        self.estimate.forget()


def _of_run(estimate: Estimate, make: Callable[[Run], Kept], run: Run) -> Kept:
    return make(run)
