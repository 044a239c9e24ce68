"""Scans of a picture given in closed form, written by other libraries than those that read them."""

from dataclasses import dataclass, replace

import nibabel
import nrrd
import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

CENTRE_MM = np.array([12.0, -30.0, 41.0])
OBLIQUE = Rotation.from_euler("xyz", [12, -20, 31], degrees=True).as_matrix()
TO_RAS = np.diag([-1.0, -1, 1, 1])
NAMES = ("a", "b", "c")
FRAMES = 3


def picture(positions_mm, series, frame):
    """Fading tags along patient axis `series`, on a body with no symmetry, between 0 and 1000."""
    offset = positions_mm - CENTRE_MM
    body = np.exp(-(((offset - [3 + 0.2 * frame, -2, 1]) / [14, 17, 20]) ** 2).sum(-1))
    depth = 0.45 * 0.75**frame
    return 1000 * body * (1 - depth + depth * np.cos(2 * np.pi * offset[..., series % 3] / 9 + 0.5 + series))


@dataclass(frozen=True)
class Stack:
    shape: tuple
    affine: np.ndarray
    """From voxel index to LPS."""

    @staticmethod
    def centred(shape=(14, 12, 9), spacing_mm=(2, 2.5, 4), axes=OBLIQUE):
        affine = np.eye(4)
        affine[:3, :3] = np.asarray(axes) * spacing_mm
        affine[:3, 3] = CENTRE_MM - affine[:3, :3] @ (np.array(shape) - 1) / 2
        return Stack(tuple(shape), affine)

    @property
    def spacing_mm(self):
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def reoriented(self, order=(0, 1, 2), flipped=()):
        """The same voxels, stored in another order."""
        affine = self.affine.copy()
        for axis in flipped:
            affine[:3, 3] += affine[:3, axis] * (self.shape[axis] - 1)
            affine[:3, axis] *= -1
        return Stack(tuple(self.shape[axis] for axis in order), affine[:, [*order, 3]])

    def moved(self, shift_mm):
        return replace(self, affine=nibabel.affines.from_matvec(np.eye(3), shift_mm) @ self.affine)

    def frame(self, series, frame):
        positions = nibabel.affines.apply_affine(self.affine, np.moveaxis(np.indices(self.shape), 0, -1))
        return np.rint(picture(positions, series, frame)).astype(np.float32)

    def cine(self, series, frames=FRAMES):
        return np.stack([self.frame(series, frame) for frame in range(frames)], -1)


STACK = Stack.centred()


def nifti_image(voxels, stack=STACK, qform=1, sform=1, kind=nibabel.Nifti1Image):
    image = kind(voxels, None)
    image.set_qform(TO_RAS @ stack.affine, code=qform)
    image.set_sform(TO_RAS @ stack.affine if sform else np.zeros((4, 4)), code=sform)
    return image


def write_nifti(path, voxels, stack=STACK, **options):
    _under_name(path, nifti_image(voxels, stack, **options).to_filename)


def write_itk(path, voxels, stack=STACK, compress=False):
    image = sitk.GetImageFromArray(voxels.T, isVector=False)
    rank = voxels.ndim
    axes = np.eye(rank)
    axes[:3, :3] = stack.affine[:3, :3] / stack.spacing_mm
    image.SetSpacing([*stack.spacing_mm, 1][:rank])
    image.SetOrigin([*stack.affine[:3, 3], 0][:rank])
    image.SetDirection(axes.ravel())
    _under_name(path, lambda name: sitk.WriteImage(image, name, compress))


def write_nrrd(path, voxels, stack=STACK, frames_first=False, ras=False, **fields):
    affine = TO_RAS @ stack.affine if ras else stack.affine
    directions, kinds = affine[:3, :3].T.tolist(), ["domain"] * 3
    if voxels.ndim == 4:
        directions.insert(0 if frames_first else 3, [np.nan] * 3)
        kinds.insert(0 if frames_first else 3, "list")
    header = {
        "space": "right-anterior-superior" if ras else "left-posterior-superior",
        "space directions": np.array(directions),
        "space origin": affine[:3, 3],
        "kinds": kinds,
    }
    stored = np.moveaxis(voxels, 3, 0) if frames_first else voxels
    _under_name(path, lambda name: nrrd.write(name, stored, header | fields))


def _under_name(path, write):
    """The writers want a suffix in lower case."""
    path.parent.mkdir(parents=True, exist_ok=True)
    plain = path.with_name(path.name.lower())
    write(str(plain))
    plain.rename(path)


def write_frames(folder, name="{s}_{t:02}.nii", write=write_nifti, stack=STACK, frames=FRAMES, series=3, **options):
    """A file per frame. In `name`, s is the series' letter, t counts frames from 0, and n and u count from 1."""
    convert = options.pop("convert", lambda voxels: voxels)
    files = [[folder / name.format(s=NAMES[s], n=s + 1, t=t, u=t + 1) for t in range(frames)] for s in range(series)]
    for s, paths in enumerate(files):
        for t, path in enumerate(paths):
            write(path, convert(stack.frame(s, t)), stack, **options)
    return files


def write_cines(folder, name="{s}.nii", write=write_nifti, stack=STACK, frames=FRAMES, **options):
    """A 4D file per series."""
    for s, letter in enumerate(NAMES):
        write(folder / name.format(s=letter), stack.cine(s, frames), stack, **options)


def assert_shows(series, number, frames=FRAMES, scale=1.0):
    """Every voxel of every frame holds what the picture has at the position that the grid gives it."""
    assert len(series.frames) == frames
    for t, voxels in enumerate(series.frames):
        assert voxels.dtype == np.float32
        np.testing.assert_allclose(voxels / scale, picture(series.grid.all_positions(), number, t), atol=2)


def assert_is_the_phantom(study, frames=FRAMES, scale=1.0):
    assert len(study.series) == 3
    for number, series in enumerate(study.series):
        assert_shows(series, number, frames, scale)
