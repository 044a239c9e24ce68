"""The best smooth path across a table of scores, by dynamic programming."""

from __future__ import annotations

import numpy as np


def best_path(scores: np.ndarray, closed: bool) -> np.ndarray:
    """The position at each spoke. `scores[spoke, position, k]` is for arriving by a step of k - (steps - 1) / 2.

    A closed path is the middle lap of two, by when the start is forgotten.
    """
    spokes, positions, steps = scores.shape
    lead = spokes // 2 if closed else 0
    sources = np.arange(positions)[:, None] - (np.arange(steps) - steps // 2)
    is_outside, sources = (sources < 0) | (sources >= positions), sources.clip(0, positions - 1)
    total, came_from = np.zeros(positions), []
    for spoke in range(-lead, spokes + lead):
        options = np.where(is_outside, -np.inf, total[sources] + scores[spoke % spokes])
        came_from.append(sources[np.arange(positions), options.argmax(1)])
        total = options.max(1)
    path = [int(total.argmax())]
    for sources_of_spoke in came_from[:0:-1]:
        path.append(sources_of_spoke[path[-1]])
    return np.array(path[::-1][lead : lead + spokes])


def smooth_path(scores: np.ndarray, step_penalty: float, closed: bool, longest_step: int = 6) -> np.ndarray:
    """For (spokes, positions) scores, where a step of n positions costs `step_penalty` n²."""
    return best_path(scores[..., None] - step_penalty * np.arange(-longest_step, longest_step + 1) ** 2, closed)
