"""A box of 1 mm voxels through which a series looks at the body."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation


def turn_about(axis: np.ndarray, degrees: float) -> np.ndarray:
    return Rotation.from_rotvec(np.radians(degrees) * np.asarray(axis) / np.linalg.norm(axis)).as_matrix()


@dataclass(frozen=True, eq=False)
class View:
    shape: tuple[int, ...]
    corner: np.ndarray
    """The point at which voxel 0 lies."""
    axes: np.ndarray
    """Column n is the direction of array axis n."""

    @staticmethod
    def whole(shape: tuple[int, ...]) -> View:
        return View(shape, np.zeros(3), np.eye(3))

    def is_whole(self, shape: tuple[int, ...]) -> bool:
        return self.shape == shape and not self.corner.any() and np.array_equal(self.axes, np.eye(3))

    def points(self) -> np.ndarray:
        indices = np.indices(self.shape, dtype=np.float32)
        if self.is_whole(self.shape):
            return indices
        return (np.tensordot(self.axes, indices, 1) + self.corner[:, None, None, None]).astype(np.float32)

    def cropped(self, before: np.ndarray, after: np.ndarray) -> View:
        shape = tuple(int(n) for n in self.shape - before - after)
        return View(shape, self.corner + self.axes @ before, self.axes)

    def turned(self, turn: np.ndarray) -> View:
        middle = (np.array(self.shape) - 1) / 2
        return View(self.shape, self.corner + (self.axes - turn @ self.axes) @ middle, turn @ self.axes)

    def image(self, voxels: np.ndarray, origin_lps: np.ndarray) -> sitk.Image:
        """Place voxels in patient space, where point 0 is at `origin_lps`."""
        image = sitk.GetImageFromArray(voxels, isVector=voxels.ndim == 4)
        image.SetOrigin(origin_lps + self.corner[::-1])
        image.SetDirection(self.axes[::-1, ::-1].ravel())
        return image
