"""What a run tells its one listener."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .geometry import Volume


@dataclass(frozen=True)
class Progress:
    stage: str
    """In words for the user, such as "Tracking frame 2 of 5"."""
    fraction: float
    """The share of the whole run that is done, in time, from 0 to 1."""
    device: str
    finished_frame: tuple[int, Callable[[], Volume]] | None = None
    """A frame that was just tracked, and what makes a first look at its cine. Call that at once or not at all."""
    restored: bool = False
    """Whether the gain since the last report came from checkpoints, and so says nothing of the pace."""
    warning: str | None = None
    """To show at once, such as why a GPU is not used."""


ProgressCallback = Callable[[Progress], None]
