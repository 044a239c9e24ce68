"""A simulated case as it lies on disk. Arrays are indexed [z, y, x]."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..core.errors import InputError


def read_image(path: Path) -> sitk.Image:
    try:
        image = sitk.ReadImage(str(path))
    except RuntimeError as error:
        raise InputError(f"{path} is missing or damaged. Check that the folder is whole and of this case.") from error
    return sitk.Cast(image, sitk.sitkFloat32 if image.GetNumberOfComponentsPerPixel() == 1 else sitk.sitkVectorFloat32)


def read_json(path: Path, remedy: str) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged. {remedy}") from error


class Case:
    """Everything is read onto the grid of the truth, and vectors are given along that grid's axes (x, y, z)."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.facts = read_json(folder / "truth/parameters.json", "Give a folder that `invtag simulate` wrote.")
        self.frames: int = self.facts["frames"]
        self.grid = read_image(folder / "truth/cine_00.nrrd")
        self.axes = np.reshape(self.grid.GetDirection(), (3, 3))
        self.dimensions = 2 if self.facts.get("in_plane_only") else 3
        """In how many directions the motion is measured. Within those, voxels are 1 mm apart."""

    def read(self, path: Path, interpolator: int = sitk.sitkLinear) -> np.ndarray:
        image = read_image(path)
        on_grid = sitk.Resample(image, self.grid, sitk.Transform(), interpolator, 0.0, image.GetPixelID(), True)
        return sitk.GetArrayFromImage(on_grid)

    def read_motion(self, path: Path) -> np.ndarray:
        """(z, y, x, dimensions) displacements."""
        vectors = self.read(path)
        if vectors.shape[3:] != (3,):
            raise InputError(f"{path} is not a field of 3D vectors. Give a result folder.")
        return vectors @ self.axes[:, : self.dimensions].astype(np.float32)

    def cine(self, frame: int) -> np.ndarray:
        return self.read(self.folder / f"truth/cine_{frame:02}.nrrd")

    def motion(self, frame: int) -> np.ndarray:
        return self.read_motion(self.folder / f"truth/motion_{frame:02}.nrrd")

    def wall(self, frame: int) -> np.ndarray | None:
        path = self.folder / f"truth/wall_{frame:02}.nrrd"
        return self.read(path) > 0.5 if path.exists() else None

    def scan(self, series: str, frame: int) -> np.ndarray:
        # A cubic spline cannot be fitted across a stack of a few slices.
        interpolator = sitk.sitkBSpline if self.dimensions == 3 else sitk.sitkLanczosWindowedSinc
        return self.read(self.folder / f"tagged/{series}_{frame:02}.nii", interpolator)

    @property
    def tag_directions(self) -> dict[str, np.ndarray]:
        """For each series, one row per direction in which its tags repeat."""
        if "series" not in self.facts:
            return {name: np.eye(3)[[axis]] for axis, name in enumerate("ijk")}
        return {name: np.array(one["tag_directions_lps"]) @ self.axes for name, one in self.facts["series"].items()}

    def offsets_mm(self, mask: np.ndarray, from_lps: np.ndarray) -> np.ndarray:
        """(voxels, dimensions) positions of a mask's voxels, from a point."""
        positions = np.argwhere(mask)[:, ::-1] * self.grid.GetSpacing() + (self.grid.GetOrigin() - from_lps) @ self.axes
        return positions[:, : self.dimensions]

    def write(self, voxels: np.ndarray, path: Path) -> None:
        """Write an image, or displacements as `read_motion` gives them."""
        is_motion = voxels.ndim == 4
        if is_motion:
            voxels = voxels @ self.axes[:, : self.dimensions].T
        image = sitk.GetImageFromArray(voxels.astype(np.float32), isVector=is_motion)
        image.CopyInformation(self.grid)
        if is_motion:
            image.SetMetaData("intent_code", "1006")
        path.parent.mkdir(parents=True, exist_ok=True)
        sitk.WriteImage(image, str(path))
