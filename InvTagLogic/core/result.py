"""What a reconstruction gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .geometry import Volume


@dataclass(eq=False)
class Result:
    """Frames are made or read when asked for. Frame 0 is the reference."""

    anatomy: Volume
    cine: Sequence[Volume]
    to_reference: Sequence[Volume]
    """At each position in a frame, the displacement in mm to where that tissue was in frame 0."""
    from_reference: Sequence[Volume]
    """At each position in frame 0, the displacement in mm to where that tissue is in a frame."""
    info: dict[str, Any]
    """The contents of result.json."""
    extras: dict[str, Callable[[], Volume | str]] = field(default_factory=dict)
    """Further files by their path in the folder, such as "strain/max_principal_01.nrrd" or "report.html"."""
    confidence: Sequence[Volume] | None = None
    """At each position in a frame, how well the tags pin the motion down, from 0 to 1. Results of 0.1 have none."""

    def track(self, points_lps_mm: np.ndarray) -> np.ndarray:
        """Where (points, 3) positions of frame 0 are in each frame: (frames, points, 3)."""
        points = np.atleast_2d(np.asarray(points_lps_mm, float))
        return np.stack([points + motion.sample(points) for motion in self.from_reference])
