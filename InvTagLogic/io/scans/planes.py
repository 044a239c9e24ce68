"""Group series by where they lie: those of one slice, one stack or one volume are reconstructed together."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain, combinations
from typing import TypeVar

import numpy as np

from .candidate import Candidate
from .checks import overlaps

Item = TypeVar("Item")
Group = list[Candidate]
PARALLEL = 0.98
"""The cosine between normals, as in `Study.is_slices`."""
_SAME_PLANE = 0.996
"""Five degrees: radial long-axis planes lie further apart, and a slice that was planned again nearer."""


def group_by_place(candidates: list[Candidate]) -> list[Group]:
    groups = linked(candidates, lie_together)
    # Two breath-holds of one slice can lie most of its thickness apart.
    for a, b in combinations(list(groups), 2):
        are_halves = a in groups and b in groups and not spans_motion(a) and not spans_motion(b) and spans_motion(a + b)
        if (are_halves or len(groups) == 2) and _are_near_slices(a[0], b[0], PARALLEL, 1) and a in groups:
            groups.remove(b)
            a += b
    return groups


def linked(items: list[Item], are_linked: Callable[[Item, Item], bool]) -> list[list[Item]]:
    """The connected components, in the order given."""
    components: list[list[int]] = []
    for n, item in enumerate(items):
        joined = [members for members in components if any(are_linked(items[m], item) for m in members)]
        components = [members for members in components if members not in joined]
        components.append([*sorted(chain(*joined)), n])
    return [[items[n] for n in members] for members in sorted(components)]


def lie_together(a: Candidate, b: Candidate) -> bool:
    """Stacks may cross each other. A single slice that crosses another, or a stack, is a plane of its own."""
    if a.is_slice and b.is_slice:
        return _are_near_slices(a, b, _SAME_PLANE, 0.5)
    return (are_parallel(a, b) or not (a.is_slice or b.is_slice)) and overlaps(a.grid, b.grid)


def are_parallel(a: Candidate, b: Candidate) -> bool:
    return bool(abs(a.normal @ b.normal) > PARALLEL)


def height_mm(a: Candidate, b: Candidate) -> float:
    """How far apart their middles lie, across the slices."""
    between = b.centre_mm - a.centre_mm
    return float(max(abs(a.normal @ between), abs(b.normal @ between)))


def is_planar(group: Group) -> bool:
    """Whether all are slices of one orientation, with no tags that run through them."""
    return all(
        one.is_thick
        and are_parallel(one, group[0])
        and all(abs(wave.direction @ one.normal) < 0.3 for wave in one.pattern.waves)
        for one in group
    )


def spans_motion(group: Group) -> bool:
    """Whether the tags that were seen measure every direction: two in slices, and otherwise three."""
    directions = [wave.direction for one in group if one.pattern.tagged for wave in one.pattern.waves]
    return bool(directions) and np.linalg.matrix_rank(directions, tol=0.3) >= (2 if is_planar(group) else 3)


def _are_near_slices(a: Candidate, b: Candidate, cosine: float, thicknesses: float) -> bool:
    if not (a.is_slice and b.is_slice and abs(a.normal @ b.normal) > cosine):
        return False
    reach_mm = thicknesses * max(a.grid.affine[:3, 2] @ a.normal, b.grid.affine[:3, 2] @ b.normal)
    return height_mm(a, b) < reach_mm and overlaps(a.grid, b.grid)
