"""Green-Lagrange strain, E = (FᵀF - I) / 2, where F is the gradient of the map from frame 0 to a frame.

Arrays of 3 x 3 matrices are (3, 3, voxels) in float32, which is many times faster than numpy's batched algebra.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.geometry import Volume
from ..core.result import Result
from .tissue import tissue_in_frame

IDENTITY = np.eye(3, dtype=np.float32)[..., None]
LEAST_DETERMINANT = 0.01
"""Keeps strain finite where the motion folds."""
SAMPLED_VOXELS = 150_000


@dataclass(frozen=True)
class Measure:
    label: str
    unit: str = ""


MEASURES = {
    "max_principal": Measure("Largest principal strain"),
    "mid_principal": Measure("Middle principal strain"),
    "min_principal": Measure("Smallest principal strain"),
    "max_shear": Measure("Maximum shear strain"),
    "volume_change": Measure("Volume change"),
    "nonrigid_displacement": Measure("Non-rigid displacement", "mm"),
}


def unmeasured_axis(result: Result) -> int | None:
    """The axis of the motion's grid along which nothing was measured, if the result is in-plane."""
    grid = result.to_reference[0].grid
    if 1 in grid.shape:
        return grid.shape.index(1)
    if result.info.get("through_plane_measured", True):
        return None
    directions = [tag["direction_lps"] for series in result.info["series"] for tag in series["tags"]]
    return int(np.abs(np.array(directions) @ grid.axes).max(0).argmin())


def measures_of(result: Result) -> dict[str, Measure]:
    if unmeasured_axis(result) is None:
        return MEASURES
    in_plane = {name: measure for name, measure in MEASURES.items() if name != "mid_principal"}
    return in_plane | {"volume_change": Measure("Area change")}


@dataclass(frozen=True, eq=False)
class RigidMotion:
    """x = rotation (X - centre) + centre + translation, for X in frame 0."""

    rotation: np.ndarray
    centre_mm: np.ndarray
    translation_mm: np.ndarray

    @staticmethod
    def fit(reference_mm: np.ndarray, moved_mm: np.ndarray) -> RigidMotion:
        """Least squares over (points, 3) pairs, by Kabsch's method."""
        if len(reference_mm) < 3:
            return RigidMotion(np.eye(3), np.zeros(3), np.zeros(3))
        centre, moved_centre = reference_mm.mean(0), moved_mm.mean(0)
        left, _, right = np.linalg.svd((moved_mm - moved_centre).T @ (reference_mm - centre))
        left[:, 2] *= np.sign(np.linalg.det(left @ right))
        return RigidMotion(left @ right, centre, moved_centre - centre)

    @property
    def angle_deg(self) -> float:
        return float(np.degrees(np.arccos(np.clip((np.trace(self.rotation) - 1) / 2, -1, 1))))

    def undo(self, moved_mm: np.ndarray) -> np.ndarray:
        return (moved_mm - (self.centre_mm + self.translation_mm)) @ self.rotation + self.centre_mm


def sample_of_tissue(tissue: Volume, to_reference: Volume) -> np.ndarray:
    """(3, voxels) indices of evenly spread tissue voxels of a frame: enough for statistics."""
    stride = 1 if np.count_nonzero(tissue.voxels) <= SAMPLED_VOXELS else 2
    return stride * np.array(np.nonzero(tissue_in_frame(tissue, to_reference, stride)))


def rigid_part(to_reference: Volume, indices: np.ndarray) -> RigidMotion:
    moved_mm = to_reference.grid.positions(indices.T)
    return RigidMotion.fit(moved_mm + to_reference.voxels[tuple(indices)], moved_mm)


@dataclass(frozen=True, eq=False)
class Deformation:
    """The deformation from frame 0 to one frame, at some voxels of a displacement field."""

    field: Volume
    indices: np.ndarray
    """(3, voxels)"""
    rigid: RigidMotion
    flat_axis: int | None
    field_is_to_reference: bool = True

    def measure(self, name: str) -> np.ndarray:
        match name:
            case "max_principal":
                return self.principal[0]
            case "mid_principal":
                return self.principal[1]
            case "min_principal":
                return self.principal[-1]
            case "max_shear":
                return (self.principal[0] - self.principal[-1]) / 2
            case "volume_change":
                return _determinant(self.gradient) - 1
            case "nonrigid_displacement":
                return np.sqrt(np.einsum("ni,ni->n", self.nonrigid_mm, self.nonrigid_mm))
        raise KeyError(name)

    @cached_property
    def gradient(self) -> np.ndarray:
        """F, along the grid's axes."""
        gradient = IDENTITY + _displacement_gradient(self.field, self.indices, self.flat_axis)
        return _inverse(gradient) if self.field_is_to_reference else gradient

    @cached_property
    def tensor(self) -> np.ndarray:
        """E, along the grid's axes."""
        return (np.einsum("kin,kjn->ijn", self.gradient, self.gradient) - IDENTITY) / 2

    @property
    def tensor_lps(self) -> np.ndarray:
        """(voxels, 6): xx, xy, xz, yy, yz, zz."""
        axes = self.field.grid.axes.astype(np.float32)
        return (np.kron(axes, axes)[[0, 1, 2, 4, 5, 8]] @ self.tensor.reshape(9, -1)).T

    @cached_property
    def principal(self) -> np.ndarray:
        """(3, voxels), or (2, voxels) in a plane, largest first."""
        if self.flat_axis is None:
            return _eigenvalues(self.tensor)
        a, b = (axis for axis in range(3) if axis != self.flat_axis)
        mean = (self.tensor[a, a] + self.tensor[b, b]) / 2
        radius = np.hypot(self.tensor[a, a] - mean, self.tensor[a, b])
        return np.stack([mean + radius, mean - radius])

    @cached_property
    def nonrigid_mm(self) -> np.ndarray:
        """(voxels, 3): the displacement that an observer who moves with the rigid part sees, in frame 0's LPS."""
        here = self.field.grid.positions(self.indices.T)
        there = here + self.field.voxels[tuple(self.indices)]
        reference, moved = (there, here) if self.field_is_to_reference else (here, there)
        return (self.rigid.undo(moved) - reference).astype(np.float32)

    def as_volume(self, values: np.ndarray) -> Volume:
        """Values at this deformation's voxels, with zero elsewhere."""
        voxels = np.zeros(self.field.grid.shape + values.shape[1:], np.float32)
        voxels[tuple(self.indices)] = values
        return Volume(voxels, self.field.grid)


def _displacement_gradient(field: Volume, indices: np.ndarray, flat_axis: int | None) -> np.ndarray:
    """Central differences, one-sided at the grid's faces."""
    shape, axes = field.grid.shape, field.grid.axes.astype(np.float32)
    vectors = np.ascontiguousarray(field.voxels, np.float32).reshape(-1, 3)
    flat = np.ravel_multi_index(tuple(indices), shape)
    gradient = np.zeros((3, 3, len(flat)), np.float32)
    for axis, stride in enumerate((shape[1] * shape[2], shape[2], 1)):
        if axis != flat_axis:
            ahead, behind = indices[axis] < shape[axis] - 1, indices[axis] > 0
            change = vectors.take(flat + stride * ahead, 0) - vectors.take(flat - stride * behind, 0)
            distance_mm = (ahead.astype(np.float32) + behind) * np.float32(field.grid.spacing_mm[axis])
            gradient[:, axis] = axes.T @ change.T / distance_mm
    if flat_axis is not None:
        gradient[flat_axis] = 0
    return gradient


def _cofactor(m: np.ndarray, i: int, j: int) -> np.ndarray:
    return m[i - 2, j - 2] * m[i - 1, j - 1] - m[i - 2, j - 1] * m[i - 1, j - 2]


def _determinant(m: np.ndarray) -> np.ndarray:
    return m[0, 0] * _cofactor(m, 0, 0) + m[0, 1] * _cofactor(m, 0, 1) + m[0, 2] * _cofactor(m, 0, 2)


def _inverse(m: np.ndarray) -> np.ndarray:
    adjugate = np.array([[_cofactor(m, j, i) for j in range(3)] for i in range(3)])
    determinant = (m[0] * adjugate[:, 0]).sum(0)
    adjugate /= np.copysign(np.maximum(np.abs(determinant), LEAST_DETERMINANT), determinant)
    return adjugate


def _eigenvalues(m: np.ndarray) -> np.ndarray:
    """Of symmetric matrices, by the trigonometric solution of the characteristic cubic."""
    mean = (m[0, 0] + m[1, 1] + m[2, 2]) / 3
    deviator = m - IDENTITY * mean
    size = np.sqrt(np.einsum("ijn,ijn->n", deviator, deviator) / 6)
    deviator /= np.maximum(size, 1e-12)
    angle = np.arccos(np.clip(_determinant(deviator) / 2, -1, 1)) / 3
    largest, smallest = 2 * size * np.cos(angle), 2 * size * np.cos(angle + 2 * np.pi / 3)
    return mean + np.stack([largest, -largest - smallest, smallest])
