"""MetaImage files (.mha, .mhd)."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ..volumes import itk_grid, name_for_itk, volume_stem
from .scan import (
    NotAScan,
    Scan,
    check_size,
    checked_grid,
    damaged,
    decimal_commas,
    no_position_warning,
    no_voxel_size_warning,
)
from .voxel_block import VoxelBlock

_GEOMETRY = ("ElementSpacing", "ElementSize", "Offset", "Position", "Origin", "TransformMatrix", "Orientation")


def open_metaimage(path: Path, for_labels: bool = False) -> Scan:
    fields, header_bytes = _layout(path)
    if any("," in fields.get(key, "") for key in _GEOMETRY):  # ITK would stop reading at the comma
        raise decimal_commas(path)
    reader = sitk.ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    try:
        with name_for_itk(path) as name:
            reader.SetFileName(name)
            reader.ReadImageInformation()
    except RuntimeError as error:
        raise damaged(path, "its MetaImage header cannot be read") from error
    if reader.GetNumberOfComponents() > 1 or reader.GetDimension() > 4:
        raise NotAScan(f"{path} holds vectors or colours, not a scan. Export it with one value per voxel.")
    grid, count = itk_grid(reader), (*reader.GetSize(), 1, 1, 1)[3]
    check_size(path, grid.shape, count)
    dtype = sitk.GetArrayViewFromImage(sitk.Image(1, 1, reader.GetPixelID())).dtype
    big_endian = any(_is_true(fields.get(key, "")) for key in ("BinaryDataByteOrderMSB", "ElementByteOrderMSB"))
    attached = fields["ElementDataFile"].upper() == "LOCAL"
    block = VoxelBlock(
        path if attached else path.parent / fields["ElementDataFile"],
        np.dtype(dtype).newbyteorder(">" if big_endian else "<"),
        grid.shape,
        count,
        "zlib" if _is_true(fields.get("CompressedData", "")) else "raw",
        start=int(float(fields.get("HeaderSize", 0))) or (header_bytes if attached else 0),
        keeps_type=for_labels,
    )
    grid = checked_grid(path, grid.shape, grid.affine, for_labels)
    warnings: tuple[str, ...] = () if any(key in fields for key in _GEOMETRY[2:]) else (no_position_warning(path),)
    if not any(key in fields for key in _GEOMETRY[:2]):
        warnings += (no_voxel_size_warning(path),)
    return Scan(volume_stem(path), grid, block.frames(path, [None] * count), (path,), warnings=warnings)


def _layout(path: Path) -> tuple[dict[str, str], int]:
    """The header's fields and length. ITK does not tell how the voxels are stored."""
    fields = {}
    with path.open("rb") as file:
        while "ElementDataFile" not in fields:
            line = file.readline(1 << 16)
            if not line or file.tell() > 1 << 20:
                raise damaged(path, "it has no whole MetaImage header")
            key, _, value = line.decode("utf-8", "replace").partition("=")
            fields[key.strip()] = value.strip()
        if not _is_true(fields.get("BinaryData", "True")):
            raise damaged(path, "its voxels are text, not binary")
        return fields, file.tell()


def _is_true(value: str) -> bool:
    return value.startswith(("T", "t", "1"))
