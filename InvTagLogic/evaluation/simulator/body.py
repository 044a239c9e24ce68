"""What the simulator needs to know of the thing that it scans."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .view import View


@dataclass(frozen=True, eq=False)
class Snapshot:
    cine: np.ndarray
    to_reference: np.ndarray
    """The displacement that takes each voxel back to where it started."""
    tagged_share: np.ndarray | float = 1.0
    """The share of each voxel's signal that has kept its tags."""
    wall: np.ndarray | None = None


class Body(Protocol):
    origin_lps: np.ndarray

    def snapshot(self, travel: float, view: View) -> Snapshot:
        """The body when a share `travel` of its motion is done."""

    def facts(self, travels: list[float]) -> dict[str, Any]:
        """What truth/parameters.json says of this body."""


def soft_step(inside_mm: np.ndarray) -> np.ndarray:
    """The share of a 1 mm voxel that is inside a surface, from how deep its centre lies."""
    return np.clip(inside_mm + 0.5, 0, 1)
