"""What a run tells its one listener."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    stage: str
    """In words for the user, such as "Tracking frame 2 of 5"."""
    fraction: float
    """The share of the whole run that is done, in time, from 0 to 1."""
    device: str


ProgressCallback = Callable[[Progress], None]
