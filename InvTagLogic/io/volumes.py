"""Read and write single volumes and vector fields. Needs only numpy and SimpleITK, which Slicer has."""

from __future__ import annotations

import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import SimpleITK as sitk

from ..core.errors import InputError
from ..core.geometry import Grid, Volume
from .atomic import atomic_file

DISPLACEMENT_INTENT = "1006"
VOLUME_SUFFIXES = (".nii.gz", ".nii", ".nrrd", ".nhdr", ".mha", ".mhd")
_READ_ONLY_SUFFIXES = (".hdr", ".hdr.gz", ".img", ".img.gz", ".mgz", ".mgh")
_GZIP_CONTAINER = 31


def volume_suffix(path: Path) -> str:
    """The lower-case suffix of a volume file, or "" for any other file."""
    return next((suffix for suffix in VOLUME_SUFFIXES if path.name.lower().endswith(suffix)), "")


def readable_suffix(path: Path) -> str:
    """As `volume_suffix`, with the formats that scans and labels may have and that are never written."""
    name, known = path.name.lower(), VOLUME_SUFFIXES + _READ_ONLY_SUFFIXES
    return next(filter(name.endswith, known), "")


def volume_stem(path: Path) -> str:
    return path.name[: len(path.name) - len(readable_suffix(path))]


def read_volume(path: str | Path) -> Volume:
    """A NRRD, NIfTI or MetaImage file in its own voxel order and type. A 2D image becomes one slice."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        with name_for_itk(path) as name:
            image = sitk.ReadImage(name)
    except RuntimeError as error:
        raise InputError(f"{path} cannot be read as a volume ({itk_cause(error)}). Write or copy it again.") from error
    if image.GetDimension() > 3:
        raise InputError(f"{path} holds a series of volumes. Give a single volume.")
    voxels = sitk.GetArrayFromImage(image)
    if image.GetDimension() == 2:
        voxels = voxels[None]
    return Volume(voxels.swapaxes(0, 2), itk_grid(image))


def write_volume(volume: Volume, path: str | Path) -> None:
    """Write atomically, in the format that the suffix names. Three components are marked as a displacement."""
    path = Path(path)
    suffix = volume_suffix(path)
    if suffix in ("", ".nhdr", ".mhd"):
        raise InputError(f"{path} cannot be written. End the name in .nrrd, .nii, .nii.gz or .mha.")
    voxels = volume.voxels
    if voxels.ndim > 3 and suffix != ".nrrd":
        raise InputError(f"{path} cannot hold a field in the form that Slicer reads. End the name in .nrrd.")
    if voxels.dtype == bool:
        voxels = voxels.astype(np.uint8)
    elif voxels.dtype.kind == "f":
        voxels = voxels.astype(np.float32, copy=False)
    slowest_first = np.ascontiguousarray(voxels.swapaxes(0, 2), voxels.dtype.newbyteorder("<"))
    with atomic_file(path) as stream:
        if suffix == ".nrrd":
            _write_nrrd(slowest_first, volume.grid, stream)
        else:
            _write_with_itk(slowest_first, volume.grid, suffix, stream)


def itk_grid(image: sitk.Image | sitk.ImageFileReader) -> Grid:
    """The grid of the first three axes."""
    rank = image.GetDimension()
    kept = min(rank, 3)
    affine = np.eye(4)
    affine[:kept, :kept] = (np.reshape(image.GetDirection(), (rank, rank)) * image.GetSpacing())[:kept, :kept]
    affine[:kept, 3] = image.GetOrigin()[:kept]
    return Grid((*image.GetSize(), 1)[:3], affine)


def itk_cause(error: RuntimeError) -> str:
    return str(error).strip().splitlines()[-1].rsplit("): ", 1)[-1].strip(" .")


@contextmanager
def name_for_itk(path: Path) -> Iterator[str]:
    """A name under which ITK can open the file: it trips over upper-case suffixes, and over accents on Windows."""
    name, suffix = str(path), volume_suffix(path)
    spelled_safely = name.isascii() or (os.name != "nt" and name.isprintable())
    if (spelled_safely and name.endswith(suffix)) or suffix in (".nhdr", ".mhd"):
        yield name
        return
    with tempfile.TemporaryDirectory() as folder:
        yield shutil.copyfile(path, os.path.join(folder, "copy" + suffix))


def _write_nrrd(slowest_first: np.ndarray, grid: Grid, stream: BinaryIO) -> None:
    """Written here because the libraries cannot choose a fast compressor."""
    components = slowest_first.shape[3:]
    directions = [_nrrd_vector(column) for column in grid.affine[:3, :3].T]
    lines = [
        "NRRD0004",
        f"type: {'float' if slowest_first.dtype.kind == 'f' else slowest_first.dtype.name}",
        f"dimension: {slowest_first.ndim}",
        "space: left-posterior-superior",
        f"sizes: {' '.join(map(str, components + grid.shape))}",
        f"space directions: {' '.join(['none'] * len(components) + directions)}",
        f"kinds: {'vector ' * len(components)}domain domain domain",
        "endian: little",
        "encoding: gzip",
        f"space origin: {_nrrd_vector(grid.origin_mm)}",
    ]
    if components == (3,):
        lines.append(f"intent_code:={DISPLACEMENT_INTENT}")
    stream.write("\n".join([*lines, "", ""]).encode("ascii"))
    compressor = _compressor()
    stream.write(compressor.compress(slowest_first.data))
    stream.write(compressor.flush())


def _compressor() -> Any:
    """ISA-L is four times as fast as zlib's fastest mode. Only the engine's Python has it, and not Slicer's own."""
    try:
        from isal import isal_zlib
    except ImportError:
        return zlib.compressobj(1, zlib.DEFLATED, _GZIP_CONTAINER, 9, zlib.Z_RLE)
    return isal_zlib.compressobj(2, zlib.DEFLATED, _GZIP_CONTAINER, 9)


def _nrrd_vector(values: np.ndarray) -> str:
    return f"({','.join(repr(float(value)) for value in values)})"


def _write_with_itk(slowest_first: np.ndarray, grid: Grid, suffix: str, stream: BinaryIO) -> None:
    image = sitk.GetImageFromArray(slowest_first, isVector=False)
    image.SetSpacing(grid.spacing_mm.tolist())
    image.SetOrigin(grid.origin_mm.tolist())
    image.SetDirection(grid.axes.ravel().tolist())
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "volume" + suffix)
        sitk.WriteImage(image, str(plain))
        with plain.open("rb") as written:
            shutil.copyfileobj(written, stream)
