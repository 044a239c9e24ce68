"""The wall of the left ventricle in frame 0, from contours or from a segment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline
from skimage.measure import find_contours

from ...core.errors import InputError
from ...core.geometry import Volume

SAME_SLICE_MM = 2.0
"""Contours whose planes are closer than this belong together."""
SPOKES, LAYERS = 72, 7
ANGLES_DEG = (np.arange(SPOKES) + 0.5) * 360 / SPOKES
DEPTHS = (np.arange(LAYERS) + 0.5) / LAYERS
"""Of the layers, from 0 at the endocardium to 1 at the epicardium."""
STEP_MM = 0.5
"""Half the length of the fibres whose stretch is measured."""


@dataclass(frozen=True, eq=False)
class Ring:
    """The wall in one slice, between two closed contours of (points, 3) in LPS."""

    endocardium_mm: np.ndarray
    epicardium_mm: np.ndarray

    @property
    def centre_mm(self) -> np.ndarray:
        """The mean along the inner contour's length, however its points are spread."""
        ahead = np.roll(self.endocardium_mm, -1, 0)
        lengths = np.linalg.norm(ahead - self.endocardium_mm, axis=1)
        return np.average((ahead + self.endocardium_mm) / 2, 0, lengths)

    @property
    def normal(self) -> np.ndarray:
        return np.linalg.svd(self.epicardium_mm - self.epicardium_mm.mean(0), full_matrices=False)[2][2]

    def radii_mm(self, right: np.ndarray, up: np.ndarray, angles_rad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where rays from the centre meet the inner and the outer contour."""
        inner, outer = (
            _polar((contour - self.centre_mm) @ (right + 1j * up))(angles_rad)
            for contour in (self.endocardium_mm, self.epicardium_mm)
        )
        if (outer <= inner).any():
            raise InputError("The endocardium does not lie inside the epicardium all round. Swap or redraw them.")
        return inner, outer

    def borders_mm(self, right: np.ndarray, up: np.ndarray) -> np.ndarray:
        """(2, spokes, 3): the inner and the outer end of each spoke."""
        angles = np.radians(ANGLES_DEG)
        outwards = np.outer(np.cos(angles), right) + np.outer(np.sin(angles), up)
        return self.centre_mm + np.array(self.radii_mm(right, up, angles))[..., None] * outwards

    def points(self, right: np.ndarray, up: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points across the wall (spokes, layers, 3), their layer's unit tangent, and the area that each stands for."""
        inner, outer = self.borders_mm(right, up)[:, :, None]
        points = inner + DEPTHS[:, None] * (outer - inner)
        tangents = np.roll(points, -1, 0) - np.roll(points, 1, 0)
        areas = np.linalg.norm(points - self.centre_mm, axis=-1) * np.linalg.norm(outer - inner, axis=-1)
        return points, tangents / np.linalg.norm(tangents, axis=-1, keepdims=True), areas


@dataclass(frozen=True, eq=False)
class Wall:
    rings: tuple[Ring, ...]
    notes: tuple[str, ...] = ()

    @staticmethod
    def from_contours(endo: Sequence[np.ndarray], epi: Sequence[np.ndarray]) -> Wall:
        """One closed contour of each kind per slice, as (points, 3) in LPS, in any order."""
        if not len(endo) or len(endo) != len(epi):
            raise InputError(
                f"There are {len(endo)} endocardial and {len(epi)} epicardial contours. Give one of each per slice."
            )
        inners, outers = ([np.asarray(contour, float) for contour in kind] for kind in (endo, epi))
        if any(len(np.unique(contour, axis=0)) < 4 for contour in inners + outers):
            raise InputError("A contour has fewer than four points. Draw it all round the wall.")
        rings = []
        for inner in inners:
            nearest = int(np.argmin([np.linalg.norm(outer.mean(0) - inner.mean(0)) for outer in outers]))
            ring = Ring(inner, outers.pop(nearest))
            heights_mm = np.vstack([inner, ring.epicardium_mm]) @ ring.normal
            if np.ptp(heights_mm) > SAME_SLICE_MM:
                raise InputError("Two contours do not lie in one plane. Draw each pair in one short-axis slice.")
            rings.append(ring)
        if any(abs(ring.normal @ rings[0].normal) < 0.98 for ring in rings):
            raise InputError("The contours' slices are not parallel. Draw them all in short-axis slices.")
        return Wall(tuple(rings))

    @staticmethod
    def from_mask(mask: Volume) -> Wall:
        """A segment of the wall alone, which is a closed ring in the short-axis slices of its grid."""
        # A margin lets the contours close where a cropped segment touches its grid's edge.
        voxels = np.pad(mask.voxels != 0, 2)
        found = [[_ring_outlines(plane) for plane in np.moveaxis(voxels, axis, 0)] for axis in range(3)]
        drawn = [np.count_nonzero(np.moveaxis(voxels, axis, 0).any((1, 2))) for axis in range(3)]
        closed = [sum(outlines is not None for outlines in planes) for planes in found]
        if not any(closed):
            raise InputError("The wall is not a closed ring in any slice. Segment the muscle without the blood pool.")
        axis = int(np.argmax(np.divide(closed, drawn)))
        rings = [
            Ring(*(mask.grid.positions(np.insert(outline, axis, index, 1) - 2) for outline in outlines))
            for index, outlines in enumerate(found[axis])
            if outlines is not None
        ]
        left_out = drawn[axis] - closed[axis]
        note = f"In {left_out} of {drawn[axis]} slices the wall is not a closed ring. They were left out."
        return Wall(tuple(rings), (note,) if left_out else ())


def _ring_outlines(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    if not plane.any():
        return None
    filled = ndimage.binary_fill_holes(plane)
    holes, count = ndimage.label(filled & ~plane)
    if not count:
        return None
    cavity = ndimage.binary_fill_holes(holes == 1 + np.bincount(holes.ravel())[1:].argmax())
    bodies, _ = ndimage.label(filled)
    body = bodies == bodies[cavity][0]
    # A pixel or two that the brush missed is no cavity.
    if cavity.sum() < max(6, 0.02 * body.sum()):
        return None
    inner, outer = (
        max(find_contours(ndimage.gaussian_filter(area.astype(float), 0.7), 0.5), key=len, default=None)
        for area in (cavity, body)
    )
    return None if inner is None or outer is None else (inner, outer)


def _polar(points: np.ndarray) -> CubicSpline:
    """The radius, as a smooth function of the angle, of a contour given as complex numbers."""
    angles, first = np.unique(np.round(np.angle(points) % (2 * np.pi), 6) % round(2 * np.pi, 6), return_index=True)
    closed = np.append(angles, angles[0] + 2 * np.pi)
    if np.diff(closed).max() > 0.8 * np.pi:
        raise InputError("A contour does not go round the cavity. Draw it all round the wall.")
    radii = np.abs(points)[first]
    # The spline follows a few clicked points; between crowded ones it would overshoot, so those are thinned first.
    if len(angles) > 36:
        closed = np.linspace(0, 2 * np.pi, 37)
        radii = np.interp(closed[:-1], angles, radii, period=2 * np.pi)
    return CubicSpline(closed, np.append(radii, radii[0]), bc_type="periodic")
