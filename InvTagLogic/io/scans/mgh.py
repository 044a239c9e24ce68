"""FreeSurfer's files (.mgz, .mgh)."""

from __future__ import annotations

import zlib
from pathlib import Path

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, header_dtype
from nibabel.spatialimages import HeaderDataError

from ..volumes import volume_stem
from .scan import Scan, check_size, checked_grid, damaged, no_position_warning
from .voxel_block import UNPACKERS, VoxelBlock, gzip_or_raw


def open_mgh(path: Path, for_labels: bool = False) -> Scan:
    try:
        encoding = gzip_or_raw(path)
        with path.open("rb") as file:
            start = UNPACKERS[encoding](file).read(header_dtype.itemsize)
        stored = np.frombuffer(start, header_dtype, 1)[0]
        header = MGHHeader(start)
        *shape, count = map(int, stored["dims"])
        dtype, affine = header.get_data_dtype(), np.diag([-1.0, -1, 1, 1]) @ header.get_affine()
    except (EOFError, OSError, zlib.error, HeaderDataError, KeyError, ValueError) as error:
        raise damaged(path, f"its MGH header cannot be read: {error}") from error
    check_size(path, shape, count)
    block = VoxelBlock(path, dtype, tuple(shape), count, encoding, skip=DATA_OFFSET, keeps_type=for_labels)
    return Scan(
        volume_stem(path),
        checked_grid(path, shape, affine, for_labels),
        block.frames(path, [None] * count),
        (path,),
        warnings=() if stored["goodRASFlag"] > 0 else (no_position_warning(path),),
    )
