"""The voxels of a label map or segmentation, held to the limits and checks of a scan."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ..core.errors import InputError
from ..core.geometry import Volume
from .limits import MAX_LABEL_VOXELS
from .scans.scan import NotAScan, check_size, checked_grid
from .scans.volume_file import header_file, is_volume_file, open_volume
from .volumes import itk_grid, name_for_itk, read_volume

_ROUNDING = 0.1
"""A writer that scales floats to 16 bits moves labels by less. An image or a probability map has all fractions."""


def read_label_volume(path: Path) -> tuple[Volume, tuple[str, ...]]:
    """Whole numbers, with a fourth axis if the file has one, as a segmentation's layers are; and any warnings."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    if not is_volume_file(path := header_file(path)):
        return _read_by_itk(path), ()
    try:
        scan = open_volume(path, for_labels=True)
    except NotAScan as error:
        raise _several_values(path) from error
    _check_total(path, scan.grid.shape, len(scan.frames))
    layers = [_whole_numbers(path, frame.read()) for frame in scan.frames]
    return Volume(np.stack(layers, -1) if len(layers) > 1 else layers[0], scan.grid), scan.warnings


def _read_by_itk(path: Path) -> Volume:
    """Such as VTK, GIPL and MINC. ITK would make room for all that the header claims, so that is checked first."""
    reader = sitk.ImageFileReader()
    try:
        with name_for_itk(path) as name:
            reader.SetFileName(name)
            reader.ReadImageInformation()
    except RuntimeError as error:
        raise InputError(f"{path} is no label map. Give NRRD, NIfTI, MetaImage or MGZ, or a .seg.nrrd file.") from error
    if reader.GetNumberOfComponents() > 1 or reader.GetDimension() > 3:
        raise _several_values(path)
    claimed = itk_grid(reader)
    check_size(path, claimed.shape, 1)
    grid = checked_grid(path, claimed.shape, claimed.affine, for_labels=True)
    return Volume(_whole_numbers(path, read_volume(path).voxels), grid)


def _several_values(path: Path) -> InputError:
    return InputError(f"{path} has several values per voxel. Give a label map or a .seg.nrrd segmentation.")


def _check_total(path: Path, shape: tuple[int, ...], layers: int) -> None:
    if (total := math.prod(shape) * layers) > MAX_LABEL_VOXELS:
        raise InputError(
            f"{path} is too large: its header claims {total:,} voxels in {layers} layers, and the limit is "
            f"{MAX_LABEL_VOXELS:,}. Crop it, or give fewer segments."
        )


def _whole_numbers(path: Path, voxels: np.ndarray) -> np.ndarray:
    """Floats become the smallest integers that hold them. SPM writes NaN for the background."""
    if voxels.dtype.kind != "f":
        return voxels
    has_fractions = False
    for plane in np.moveaxis(voxels, -1, 0):  # in place, and a plane at a time, to spare memory
        plane[np.isnan(plane)] = 0
        with np.errstate(invalid="ignore"):
            error = np.abs(plane - np.rint(plane)).max()
        if not error < _ROUNDING or np.abs(plane).max() >= 2**31:
            raise _fractions(path)
        has_fractions |= error > 0
        np.rint(plane, out=plane)
    if has_fractions and not voxels.any():
        raise _fractions(path)
    return voxels.astype(np.int32 if voxels.min() < 0 else np.min_scalar_type(int(voxels.max())))


def _fractions(path: Path) -> InputError:
    return InputError(f"{path} holds fractions, so it is an image. Give a label map, which holds whole numbers.")
