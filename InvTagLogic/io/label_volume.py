"""The voxels of a label map or segmentation, held to the limits and checks of a scan."""

from __future__ import annotations

from pathlib import Path

import nrrd
import numpy as np

from ..core.errors import InputError
from ..core.geometry import Volume
from .scans.scan import NotAScan, check_size, damaged
from .scans.volume_file import header_file, is_volume_file, open_volume
from .volumes import read_volume, volume_suffix

_ROUNDING = 0.1
"""A writer that scales floats to 16 bits moves labels by less. An image or a probability map has all fractions."""


def read_label_volume(path: Path) -> tuple[Volume, tuple[str, ...]]:
    """Whole numbers, with a fourth axis for the layers of a segmentation; and the header's warnings."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    if not is_volume_file(path := header_file(path)):
        raise InputError(f"{path} is no label map. Give NRRD, NIfTI, MetaImage or MGZ, or a .seg.nrrd segmentation.")
    if volume_suffix(path) == ".nrrd" and _is_segmentation(path):
        return _whole_numbers(path, read_volume(path)), ()
    try:
        scan = open_volume(path, for_labels=True)
    except NotAScan as error:
        raise InputError(f"{path} has several values per voxel. Give a label map or a .seg.nrrd file.") from error
    if len(scan.frames) > 1:
        raise InputError(f"{path} holds a series of volumes. Give a single volume, drawn on the first frame.")
    return _whole_numbers(path, Volume(scan.frames[0].read(), scan.grid)), scan.warnings


def _is_segmentation(path: Path) -> bool:
    """ITK would make room for all that the header claims, so that is checked here."""
    try:
        with path.open("rb") as file:
            header = nrrd.read_header(file)
        sizes = [int(size) for size in header["sizes"]]
    except (nrrd.NRRDError, LookupError, ValueError, TypeError, OverflowError, StopIteration) as error:
        raise damaged(path, f"its NRRD header cannot be read: {error}") from error
    if not any(key.startswith("Segment0_") for key in header):
        return False
    check_size(path, sizes, 1)
    return True


def _whole_numbers(path: Path, volume: Volume) -> Volume:
    if volume.voxels.dtype.kind != "f":
        return volume
    rounded = np.rint(volume.voxels)
    with np.errstate(invalid="ignore"):
        error = np.abs(volume.voxels - rounded).max()
    if not error < _ROUNDING or (error and not rounded.any()):
        raise InputError(f"{path} holds fractions, so it is an image. Give a label map, which holds whole numbers.")
    return Volume(rounded, volume.grid)
