"""The wall of the left ventricle in a long-axis plane: from one side of the base, round the apex, to the other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...core.errors import InputError
from ...core.geometry import Volume
from .curves import differences, evenly_spaced, longest_run, smoothed, unit
from .wall import SPOKES

STEP_MM = 0.25
THICKEST_MM = 30.0
OPENING_DEG = (25.0, 160.0)
"""Of the base, as seen from the middle of the cavity. A narrower gap is a hole in a ring."""
NOT_AN_ARCH = (
    "The wall is neither a closed ring nor a U that is open at the base. Segment the muscle without the blood pool."
)


@dataclass(frozen=True, eq=False)
class LongAxisWall:
    borders_mm: np.ndarray
    """(2, spokes, 3): the endocardium and the epicardium in frame 0, in LPS."""

    @property
    def base_mm(self) -> np.ndarray:
        return self.borders_mm[:, [0, -1]].mean((0, 1))

    @property
    def apex_mm(self) -> np.ndarray:
        """The end of the cavity: the middle of the endocardium that is farthest from the base."""
        reach_mm = np.linalg.norm(self.borders_mm[0] - self.base_mm, axis=1)
        towards = unit(self.borders_mm[0, reach_mm > 0.9 * reach_mm.max()].mean(0) - self.base_mm)
        return self.base_mm + towards * ((self.borders_mm[0] - self.base_mm) @ towards).max()

    @property
    def towards_apex(self) -> np.ndarray:
        return unit(self.apex_mm - self.base_mm)

    @property
    def normal(self) -> np.ndarray:
        points = self.borders_mm.reshape(-1, 3)
        return np.linalg.svd(points - points.mean(0), full_matrices=False)[2][2]

    def share_from_base(self, points_mm: np.ndarray) -> np.ndarray:
        """0 at the base, and 1 at the end of the cavity."""
        return (points_mm - self.base_mm) @ self.towards_apex / np.linalg.norm(self.apex_mm - self.base_mm)

    @staticmethod
    def from_mask(mask: Volume) -> LongAxisWall:
        """A segment of the wall in one slice."""
        extents = [np.count_nonzero(np.moveaxis(mask.voxels, axis, 0).any((1, 2))) for axis in range(3)]
        if min(extents) != 1:
            raise InputError("The wall is not a closed ring in any slice. Segment the muscle without the blood pool.")
        flat = int(np.argmin(extents))
        first, second = np.delete(mask.grid.axes, flat, 1).T
        normal = np.cross(first, second)
        voxels = ndimage.gaussian_filter(np.pad(mask.voxels != 0, 3).astype(float), 0.7 * (np.arange(3) != flat))

        def inside(points_mm: np.ndarray) -> np.ndarray:
            return ndimage.map_coordinates(voxels, np.moveaxis(mask.grid.indices(points_mm) + 3, -1, 0), order=1) > 0.5

        pixels_mm = mask.grid.positions(np.argwhere(mask.voxels))
        centre_mm, angles = pixels_mm.mean(0), np.radians(np.arange(360))
        rays = np.outer(np.cos(angles), first) + np.outer(np.sin(angles), second)
        radii_mm = np.arange(0, np.linalg.norm(pixels_mm - centre_mm, axis=1).max() + 1, STEP_MM)
        hits = inside(centre_mm + radii_mm[:, None] * rays[:, None])
        arch = longest_run(np.asarray(hits.any(1)))
        if hits[:, 0].any() or not OPENING_DEG[0] <= 360 - len(arch) <= OPENING_DEG[1]:
            raise InputError(NOT_AN_ARCH)
        middle_mm = centre_mm + (hits[arch] @ radii_mm / hits[arch].sum(1))[:, None] * rays[arch]
        # Near the base a ray only grazes the wall, so the spokes are turned to cross it squarely.
        offsets_mm = np.arange(-THICKEST_MM / 2, THICKEST_MM / 2, STEP_MM)
        for _ in range(3):
            middle_mm = smoothed(evenly_spaced(middle_mm, SPOKES, False), 3, False)
            outwards = np.cross(unit(differences(middle_mm, False)), normal)
            hits = inside(middle_mm[:, None] + offsets_mm[:, None] * outwards[:, None])
            crossed = hits.any(1)
            if crossed.sum() < SPOKES / 2:
                raise InputError(NOT_AN_ARCH)
            ends_mm = np.array([offsets_mm[_nearest_run(row)][[0, -1]] for row in hits[crossed]])
            ends_mm += np.array([-STEP_MM, STEP_MM]) / 2
            # A spoke at the base that clips a corner of the segment would bend the layers there.
            thickness_mm, near = ends_mm[:, 1] - ends_mm[:, 0], SPOKES // 12
            first, last = (np.argmax(mm > 0.85 * np.median(mm[:near])) for mm in (thickness_mm, thickness_mm[::-1]))
            whole = slice(first, len(ends_mm) - last)
            middle_mm, outwards = middle_mm[crossed][whole], outwards[crossed][whole]
            borders_mm = middle_mm + smoothed(ends_mm[whole], 2, False).T[..., None] * outwards
            middle_mm = borders_mm.mean(0)
        wall = LongAxisWall(borders_mm)
        if np.linalg.norm(wall.apex_mm - wall.base_mm) < np.ptp(borders_mm[0] @ np.cross(normal, wall.towards_apex)):
            raise InputError(NOT_AN_ARCH)  # a ring with a gap: a ventricle is longer than it is wide
        return wall


def _nearest_run(hits: np.ndarray) -> np.ndarray:
    runs, _ = ndimage.label(hits)
    at = np.flatnonzero(hits)
    return runs == runs[at[np.abs(at - len(hits) / 2).argmin()]]
