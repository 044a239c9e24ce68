"""Where there is tissue, in the reference frame and in the others."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..core.geometry import Grid, Volume
from ..core.result import Result

SMOOTHING_MM = 2.0
AIR_LEVEL = 0.09
"""As a share of the brightest tissue."""
LEAST_DRAWN = 0.1
"""Below this confidence, as in blood and lung, the motion is only filled in."""


def find_tissue(result: Result) -> Volume:
    """A boolean mask of frame 0 on the motion's grid. Dark tissue that bright tissue encloses counts."""
    grid, anatomy = result.to_reference[0].grid, result.anatomy
    to_anatomy = np.linalg.inv(anatomy.grid.affine) @ grid.affine
    coarse = ndimage.affine_transform(
        anatomy.voxels, to_anatomy, output_shape=grid.shape, output=np.float32, order=1, mode="nearest"
    )
    coarse = np.nan_to_num(coarse)
    bright = ndimage.gaussian_filter(coarse, SMOOTHING_MM / grid.spacing_mm) > AIR_LEVEL * np.percentile(coarse, 99.9)
    return Volume(ndimage.binary_fill_holes(bright.squeeze()).reshape(grid.shape), grid)


def tissue_in_frame(tissue: Volume, to_reference: Volume, stride: int = 1) -> np.ndarray:
    """Which of every `stride`-th voxel of a frame hold tissue that was in view in frame 0."""
    displacement = to_reference.voxels[::stride, ::stride, ::stride]
    to_tissue = (np.linalg.inv(tissue.grid.affine) @ to_reference.grid.affine).astype(np.float32)
    per_mm = np.linalg.inv(tissue.grid.affine[:3, :3]).astype(np.float32)
    at = (per_mm @ displacement.reshape(-1, 3).T).reshape(3, *displacement.shape[:3])
    i, j, k = np.ix_(*(stride * np.arange(length, dtype=np.float32) for length in displacement.shape[:3]))
    for along, row in zip(at, to_tissue, strict=False):
        along += row[0] * i + row[1] * j + row[3]
        along += row[2] * k
    return _nearest(tissue.voxels, at)


def nearest_values(volume: Volume, positions_mm: np.ndarray) -> np.ndarray:
    """The voxels that (..., 3) positions fall in, and zero beyond the grid."""
    return _nearest(volume.voxels, np.moveaxis(volume.grid.indices(positions_mm), -1, 0))


def _nearest(voxels: np.ndarray, indices: np.ndarray) -> np.ndarray:
    flat, inside = np.zeros(indices.shape[1:], np.intp), np.ones(indices.shape[1:], bool)
    for along, length in zip(indices, voxels.shape, strict=False):
        index = np.floor(along + 0.5).astype(np.intp)
        inside &= (index >= 0) & (index < length)
        flat = flat * length + index
    values = np.take(voxels.reshape(-1, *voxels.shape[3:]), flat, axis=0, mode="clip")
    values[~inside] = 0
    return values


def in_view(grid: Grid, positions_mm: np.ndarray) -> np.ndarray:
    at = grid.indices(positions_mm)
    return ((at >= -0.5) & (at <= np.array(grid.shape) - 0.5)).all(-1)


def with_rim(mask: np.ndarray) -> np.ndarray:
    """One voxel wider, so that interpolating a masked map anywhere in tissue mixes in no air."""
    wider = mask.copy()
    for axis in range(3):
        view = np.moveaxis(wider, axis, 0)
        before = view.copy(order="K")
        view[1:] |= before[:-1]
        view[:-1] |= before[1:]
    return wider


def is_followed(result: Result, frame: int, positions_mm: np.ndarray) -> np.ndarray:
    """Whether the motion at (..., 3) positions of a frame is worth drawing."""
    if not result.confidence:
        return np.ones(positions_mm.shape[:-1], bool)
    return result.confidence[frame].sample(positions_mm) > LEAST_DRAWN
