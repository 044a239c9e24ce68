"""A real head in an incompressible flow."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from ...core.errors import InputError
from .body import Snapshot, soft_step
from .settings import CaseSettings
from .view import View

SHIPPED_HEAD = Path(__file__).parents[1] / "data" / "colin27.nii.gz"
NODE_MM = 4
MARGIN_MM = 24


def load_head(path: Path, size: tuple[int, ...], interpolator: int = sitk.sitkBSpline) -> tuple[np.ndarray, np.ndarray]:
    """A head on 1 mm LPS axes, centred on its mass and scaled to [0, 1], and the position of its first voxel."""
    try:
        head = sitk.ReadImage(str(path), sitk.sitkFloat32)
    except RuntimeError as error:
        raise InputError(f"{path} cannot be read as an image. Give a NIfTI, NRRD or MetaImage volume.") from error
    values = sitk.GetArrayViewFromImage(head)
    if values.ndim != 3 or not np.isfinite(values).all() or values.sum() <= 0:
        raise InputError(f"{path} is not one 3D volume of finite, positive values. Give a T1-weighted head.")
    centre = head.TransformIndexToPhysicalPoint([round(float(i)) for i in ndimage.center_of_mass(values)[::-1]])
    origin = [c - n // 2 for c, n in zip(centre, size, strict=True)]
    grid = sitk.Resample(head, size, sitk.Transform(), interpolator, origin, (1.0,) * 3, np.eye(3).ravel())
    voxels = sitk.GetArrayFromImage(grid)
    if (brightest := np.percentile(voxels, 99.9)) <= 0:
        raise InputError(f"{path} is blank around its centre. Give a T1-weighted head, or another --size.")
    return np.clip(voxels / brightest, 0, 1).astype(np.float32), np.array(origin)


def swirl(nodes: tuple[int, ...], scale_mm: float, rng: np.random.Generator) -> np.ndarray:
    """A divergence-free field of unit RMS speed: the curl of a random smooth potential."""
    potential = [ndimage.gaussian_filter(rng.normal(size=nodes), scale_mm / NODE_MM, mode="wrap") for _ in range(3)]
    d = [np.gradient(p) for p in potential]
    curl = np.stack([d[2][1] - d[1][2], d[0][2] - d[2][0], d[1][0] - d[0][1]])
    return curl / np.sqrt((curl**2).sum(0).mean())


class Flow:
    """An incompressible flow over times 0 to 1, integrated with Runge-Kutta 4."""

    def __init__(self, settings: CaseSettings, rng: np.random.Generator) -> None:
        self.shape = tuple(settings.size[::-1])
        self.axes = [np.arange(-MARGIN_MM, n + MARGIN_MM + NODE_MM, NODE_MM, dtype=float) for n in self.shape]
        nodes = tuple(len(axis) for axis in self.axes)
        self.early = settings.motion * swirl(nodes, settings.motion_scale, rng)
        self.late = settings.motion * swirl(nodes, settings.motion_scale, rng) if settings.scanner else self.early
        axis = np.array(settings.rotation_axis, float)
        self.spin_lps = np.radians(settings.rotation) * axis / np.linalg.norm(axis)

    def _velocity(self, points: np.ndarray, time: float) -> np.ndarray:
        field = (1 - time) * self.early + time * self.late
        at = (points + MARGIN_MM) / NODE_MM
        # The nodes act as cubic B-spline coefficients, so no prefilter is needed.
        speed = np.stack([ndimage.map_coordinates(part, at, prefilter=False, mode="nearest") for part in field])
        arm = points - np.reshape(self.shape, (3, 1, 1, 1)) / 2
        return speed + np.cross(self.spin_lps, arm[::-1], axisb=0, axisc=0)[::-1]

    def at_nodes(self, time: float, steps: int = 4) -> np.ndarray:
        """The displacement that takes each node at `time` back to where it started."""
        start = np.stack(np.meshgrid(*self.axes, indexing="ij"))
        points, h = start, -time / steps
        for step in range(steps if time else 0):
            now = time + step * h
            k1 = self._velocity(points, now)
            k2 = self._velocity(points + h / 2 * k1, now + h / 2)
            k3 = self._velocity(points + h / 2 * k2, now + h / 2)
            k4 = self._velocity(points + h * k3, now + h)
            points = points + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return points - start

    def upsample(self, field: np.ndarray, view: View) -> np.ndarray:
        if not view.is_whole(self.shape):
            at = (view.points() + MARGIN_MM) / NODE_MM
            return np.stack([ndimage.map_coordinates(part, at, np.float32, mode="nearest") for part in field])
        for axis, (nodes, n) in enumerate(zip(self.axes, self.shape, strict=True), start=1):
            field = make_interp_spline(nodes, field, k=3, axis=axis)(np.arange(n))
        return field.astype(np.float32)


class Head:
    def __init__(self, path: Path, settings: CaseSettings, rng: np.random.Generator) -> None:
        anatomy, self.origin_lps = load_head(path, settings.size)
        self._blob_centre = np.array(settings.size) // 2 + settings.blob[:3]
        self._blob_radius_mm = settings.blob[3]
        if self._blob_radius_mm:
            offsets = np.indices(anatomy.shape, dtype=np.float32)[::-1].T - self._blob_centre
            anatomy += (1 - anatomy) * soft_step(self._blob_radius_mm - np.linalg.norm(offsets, axis=-1).T)
        self._spline = ndimage.spline_filter(anatomy, output=np.float32, mode="nearest")
        self._flow = Flow(settings, rng)
        self._nodes_by_travel: dict[float, np.ndarray] = {}

    def snapshot(self, travel: float, view: View) -> Snapshot:
        if travel not in self._nodes_by_travel:
            self._nodes_by_travel = {travel: self._flow.at_nodes(travel)}
        displacement = self._flow.upsample(self._nodes_by_travel[travel], view)
        cine = ndimage.map_coordinates(self._spline, view.points() + displacement, prefilter=False, mode="nearest")
        return Snapshot(cine.clip(0), displacement)

    def facts(self, travels: list[float]) -> dict[str, Any]:
        if not self._blob_radius_mm:
            return {}
        centre = self.origin_lps + self._blob_centre
        return {"blob": {"centre_lps": centre.tolist(), "radius_mm": self._blob_radius_mm}}
