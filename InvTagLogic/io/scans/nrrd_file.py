"""NRRD files, among them Slicer's sequences (.seq.nrrd) and multi-volumes."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from ...core.errors import InputError
from ..volumes import volume_stem
from .scan import (
    NotAScan,
    Scan,
    check_size,
    checked_grid,
    damaged,
    decimal_commas,
    no_position_warning,
    no_voxel_size_warning,
    rising_times_ms,
)
from .voxel_block import VoxelBlock

_ENCODINGS = {"raw": "raw", "gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2"}
_C_TYPES = {"char": "int8", "short": "int16", "int": "int32", "longlong": "int64"}
_FLOAT_TYPES = {"float": "float32", "double": "float64"}
_SIGNS_TO_LPS = {"ras": (-1, -1, 1), "las": (1, -1, 1), "lps": (1, 1, 1)}
_MM_PER_UNIT = {"m": 1000.0, "cm": 10.0, "um": 0.001, "microns": 0.001}
_MS_PER_UNIT = {"ms": 1.0, "s": 1000.0}
_SPATIAL_KINDS = ("domain", "space", "???", "none")
_DECIMAL_COMMAS = re.compile(rb"(?m)^spacings:.*,|^space (directions|origin):[^.\n]*\((?:[^,()]*,){4}")


def open_nrrd(path: Path, for_labels: bool = False) -> Scan:
    try:
        with path.open("rb") as file:
            if _DECIMAL_COMMAS.search(file.read(1 << 14).partition(b"\n\n")[0]):
                raise decimal_commas(path)
            file.seek(0)
            header = nrrd.read_header(file)
            header_bytes = file.tell()
        return _scan(path, header, header_bytes, for_labels)
    except InputError:
        raise
    except (nrrd.NRRDError, LookupError, ValueError, TypeError, OverflowError, StopIteration) as error:
        raise damaged(path, f"its NRRD header cannot be read: {error}") from error


def _scan(path: Path, header: dict[str, Any], header_bytes: int, for_labels: bool) -> Scan:
    sizes = [int(size) for size in header["sizes"]]
    if "Segment0_ID" in header and not for_labels:
        raise NotAScan(f"{path} holds segments, not a scan. Give the tagged series.")
    frame_axis = _frame_axis(path, header)
    spatial = [axis for axis in range(len(sizes)) if axis != frame_axis]
    shape = (*(sizes[axis] for axis in spatial), 1, 1)[:3]
    count = 1 if frame_axis is None else sizes[frame_axis]
    check_size(path, shape, count)
    data_file = header.get("data file", header.get("datafile"))
    skip = int(header.get("byte skip", header.get("byteskip", 0)))
    encoding = _ENCODINGS.get(header["encoding"].lower())
    if not encoding or header.get("line skip", header.get("lineskip")) or (skip < 0 and encoding != "raw"):
        raise InputError(f"{path} has an unusual layout ({header['encoding']}). Save it again as raw or gzip NRRD.")
    block = VoxelBlock(
        path.parent / data_file if data_file else path,
        _dtype(header),
        shape,
        count,
        encoding,
        start=-1 if skip < 0 else 0 if data_file else header_bytes,
        skip=max(skip, 0),
        interleaved=frame_axis == 0,
        keeps_type=for_labels,
    )
    warnings = () if "space directions" in header and "space origin" in header else (no_position_warning(path),)
    has_size = "space directions" in header or "spacings" in header
    return Scan(
        re.sub(r"(?i)\.seq$", "", volume_stem(path)),
        checked_grid(path, shape, _affine(header, spatial), for_labels),
        block.frames(path, _times_ms(header, frame_axis, count)),
        (path,),
        warnings=warnings if has_size else (*warnings, no_voxel_size_warning(path)),
    )


def _frame_axis(path: Path, header: dict[str, Any]) -> int | None:
    rank = len(header["sizes"])
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * rank)]
    others = [axis for axis, kind in enumerate(kinds) if kind not in _SPATIAL_KINDS]
    if not others and rank == 4:
        directions = header.get("space directions", [])
        others = [axis for axis, row in enumerate(directions) if row is None or np.isnan(row).all()] or [3]
    # The layers of a segmentation are read as its frames. ITK calls their axis a vector.
    is_segmentation = any(key.startswith("Segment0_") for key in header)
    holds_frames = is_segmentation or all(kinds[axis] in ("list", "time", *_SPATIAL_KINDS) for axis in others)
    if not holds_frames or len(others) > 1 or rank - len(others) > 3:
        raise NotAScan(f"{path} holds vectors or colours, not a scan. Export it with one value per voxel.")
    if others and others[0] not in (0, rank - 1):
        raise InputError(f"{path} has its frames between two spatial axes. Save it with the frames first or last.")
    return others[0] if others else None


def _dtype(header: dict[str, Any]) -> np.dtype:
    name = re.sub(r"_t$| |(?<=short) int|(?<=long) int|^signed", "", header["type"].lower().replace("unsigned", "u"))
    unsigned, base = "u" * name.startswith("u"), name.removeprefix("u")
    dtype = np.dtype(_FLOAT_TYPES.get(name) or unsigned + _C_TYPES.get(base, base))
    if dtype.kind not in "iuf":
        raise ValueError(f"unknown type {name}")
    return dtype.newbyteorder(">" if header.get("endian") == "big" else "<")


def _affine(header: dict[str, Any], spatial: list[int]) -> np.ndarray:
    affine = np.eye(4)
    for column, axis in enumerate(spatial):
        if "space directions" in header:
            direction = header["space directions"][axis][:3]
            affine[: len(direction), column] = direction
        elif "spacings" in header:
            affine[column, column] = header["spacings"][axis]
    origin = header.get("space origin", [])[:3]
    affine[: len(origin), 3] = origin
    space = header.get("space", "").lower()
    initials = "".join(word[0] for word in space.split("-")) if "-" in space else space
    affine[:3] *= np.array(_SIGNS_TO_LPS.get(initials[:3], (1, 1, 1)))[:, None]
    affine[:3] *= _MM_PER_UNIT.get(header.get("space units", ["mm"])[0], 1.0)
    return affine


def _times_ms(header: dict[str, Any], frame_axis: int | None, count: int) -> list[float | None]:
    if "MultiVolume.FrameLabels" in header:
        values = header["MultiVolume.FrameLabels"].split(",")
        unit = header.get("MultiVolume.FrameIdentifyingDICOMTagUnits")
    else:
        values = header.get(f"axis {frame_axis} index values", "").split()
        unit = header["units"][frame_axis] if "units" in header and frame_axis is not None else None
    times = rising_times_ms(values, count, _MS_PER_UNIT.get(str(unit), 0.0))
    # A sequence that was never given times counts 0, 1, 2 in Slicer's default unit, the second.
    return [None] * count if count == 1 or times == [1000.0 * n for n in range(count)] else times
