"""What the scanner needs to know of a moving body."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Tissue:
    """What lies at some points now."""

    tagged_at: np.ndarray
    """Where it lay when the tags were printed."""
    density: np.ndarray
    t1_ms: np.ndarray
    is_fat: np.ndarray
    is_flowing: np.ndarray


def transformed(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(np.float32), points, 1)


def shifted(vector: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points + np.reshape(vector, (3,) + (1,) * (points.ndim - 1)).astype(np.float32)
