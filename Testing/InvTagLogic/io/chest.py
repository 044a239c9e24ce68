"""Slices through a chest given in closed form, with tags that fade, as the phantom's writers take them."""

from dataclasses import dataclass, replace

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

from .dicom_writer import write_classic
from .phantom import CENTRE_MM, Stack

TIMES_MS = (10.0, 50.0, 90.0, 130.0, 170.0)
HEART = Rotation.from_euler("xyz", [50, -35, 20], degrees=True).as_matrix()
"""Its columns lie across the heart, twice, and along it."""


@dataclass(frozen=True)
class Cine(Stack):
    tags: str = "ij"
    """The axes of the image along which the tags alternate."""
    period_mm: float = 9.0
    breath_mm: float = 0.0
    body: int = 0
    inverted_from: float | None = None

    def frame(self, series, frame):
        indices = np.moveaxis(np.indices(self.shape), 0, -1)
        at = nibabel.affines.apply_affine(self.affine, indices) - CENTRE_MM - self.breath_mm * HEART[:, 0]
        organs = np.random.default_rng(self.body).uniform(-22, 22, (4, 3))
        image = 0.3 + sum(0.3 * np.exp(-((at - organ) ** 2).sum(-1) / 300) for organ in organs)
        image = image * (1 - np.tanh(np.linalg.norm(at + organs[0] / 2, axis=-1) / 2 - 19 - 0.2 * frame)) / 2
        for axis in map("ij".index, self.tags):
            along_mm = at @ self.affine[:3, axis] / self.spacing_mm[axis]
            image = image * (1 - 0.8 * 0.8**frame * np.cos(np.pi * along_mm / self.period_mm) ** 2)
        noise = np.random.default_rng([frame, *self.tags.encode()]).normal(0, 5, (*self.shape[:2], 1))
        voxels = np.rint(np.abs(1000 * image + noise)).astype(np.float32)
        return voxels if self.inverted_from is None else self.inverted_from - voxels

    def but(self, **changes):
        return replace(self, **changes)


def short_axis(height_mm=0.0, slices=1, gap_mm=8, heart=HEART, **options):
    stack = Stack.centred((48, 44, slices), (2, 2, gap_mm), heart).moved(height_mm * heart[:, 2])
    return Cine(stack.shape, stack.affine, **options)


def long_axis(turn=0, heart=HEART, **options):
    across = heart[:, turn]
    return short_axis(heart=np.stack([across, heart[:, 2], np.cross(across, heart[:, 2])], 1), **options)


BASE, MID, APEX = short_axis(14), short_axis(0), short_axis(-19)


def write_series(folder, number, name, cine, times_ms=TIMES_MS, **fields):
    """In a folder of its own, which is named by its number."""
    each = fields.pop("each", lambda k, t: {})
    header = {"SeriesNumber": number, "SeriesDescription": name, "AcquisitionTime": f"10{number:02}00"}
    numbered = lambda k, t: {"InstanceNumber": k * len(times_ms) + t + 1} | each(k, t)  # noqa: E731
    return write_classic(folder / str(number), number, cine, times_ms, numbered, **header | fields)


def write_all(folder, cines, names="cine", **fields):
    """A series each, numbered from 1."""
    names = [names] * len(cines) if isinstance(names, str) else names
    return [write_series(folder, n, *pair, **fields) for n, pair in enumerate(zip(names, cines, strict=True), 1)]


def assert_uses(exam, *planes, frames=None):
    """Each plane is a cine or a list of them. All their slices are used, where they were scanned, and no others."""
    planes = [[plane] if isinstance(plane, Cine) else plane for plane in planes]
    assert [plane.error for plane in exam.planes] == [None] * len(planes)
    unmatched = list(exam.studies.values())
    for cines, count in zip(planes, frames or [len(TIMES_MS)] * len(planes), strict=True):
        wanted = [one for cine in cines for one in _slices(cine.cine(0, count), cine.affine)]
        unmatched.remove(next((study for study in unmatched if _holds(study, wanted)), None))


def _slices(voxels, affine):
    return [(voxels[:, :, k], (affine @ [0, 0, k, 1])[:3], affine[:3, :2]) for k in range(voxels.shape[2])]


def _holds(study, wanted):
    def is_same(a, b):
        is_in_place = np.allclose(a[1], b[1], atol=0.01) and np.allclose(a[2], b[2], atol=1e-4)
        return is_in_place and a[0].shape == b[0].shape and np.abs(a[0] - b[0]).max() < 2

    found = [one for series in study.series for one in _slices(np.stack(list(series.frames), -1), series.grid.affine)]
    return len(found) == len(wanted) and all(any(is_same(a, b) for b in found) for a in wanted)
