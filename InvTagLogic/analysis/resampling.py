"""A flat picture of a volume."""

from __future__ import annotations

import numpy as np
from PIL import Image

from ..core.geometry import Grid, Volume
from .tissue import in_view


def picture_of(volume: Volume, pixels: Grid) -> np.ndarray:
    """The values at an (i, j, 1) grid, as (i, j). They are 0 beyond the volume."""
    if volume.grid.shape[2] > 1:
        positions_mm = pixels.all_positions()[:, :, 0]
        return np.nan_to_num(volume.sample(positions_mm)) * in_view(volume.grid, positions_mm)
    # For a slice, Pillow is several times faster. It counts from the corners of pixels.
    to_slice = (np.linalg.inv(volume.grid.affine) @ pixels.affine)[:2]
    matrix = np.column_stack([to_slice[:, :2], to_slice[:, 3] + 0.5 - to_slice[:, :2].sum(1) / 2]).ravel().tolist()
    image = Image.fromarray(np.nan_to_num(volume.voxels[:, :, 0].T).astype(np.float32))
    size = pixels.shape[0], pixels.shape[1]
    return np.asarray(image.transform(size, Image.Transform.AFFINE, matrix, Image.Resampling.BILINEAR)).T
