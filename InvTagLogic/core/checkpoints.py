"""Where a run keeps its finished stages, so that it can resume."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

import numpy as np


class Checkpoints(Protocol):
    """A store that holds only work done on the same input with the same settings."""

    def load(self, stage: str) -> dict[str, np.ndarray] | None:
        """The arrays saved for a stage, or None if it never finished."""

    def save(self, stage: str, arrays: Mapping[str, np.ndarray]) -> None: ...


class MemoryCheckpoints:
    """Lasts for one call, so that a run that must change device keeps its finished stages."""

    def __init__(self) -> None:
        self._stages: dict[str, dict[str, np.ndarray]] = {}

    def load(self, stage: str) -> dict[str, np.ndarray] | None:
        return self._stages.get(stage)

    def save(self, stage: str, arrays: Mapping[str, np.ndarray]) -> None:
        self._stages[stage] = dict(arrays)
