"""NIfTI files, with the sidecars that dcm2niix writes."""

from __future__ import annotations

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError

from ...core.geometry import Grid
from ..volumes import volume_stem
from .scan import (
    NOT_MAGNITUDE,
    NotAScan,
    Scan,
    check_size,
    checked_grid,
    damaged,
    no_position_warning,
    number_within,
    rising_times_ms,
    speaks_of_tags,
)
from .voxel_block import UNPACKERS, VoxelBlock

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}
_MS_PER_UNIT = {8: 1000.0, 16: 1.0, 24: 0.001}
_SCANNER_SPACE = 1


def open_nifti(path: Path) -> Scan:
    try:
        header, encoding = _read_header(path)
        sizes = [*map(int, header.get_data_shape()), 1, 1, 1]
        dtype, (slope, intercept) = header.get_data_dtype(), header.get_slope_inter()
        affine, warnings = _affine(path, header)
        skip = max(int(header["vox_offset"]), header.single_vox_offset)
    except (EOFError, OSError, zlib.error, HeaderDataError, KeyError, ValueError, OverflowError) as error:
        raise damaged(path, error) from error
    if dtype.kind not in "iufc" or max(sizes[4:], default=1) > 1:
        raise NotAScan(f"{path} holds vectors or colours, not a scan. Export it with one value per voxel.")
    shape, count = tuple(sizes[:3]), sizes[3]
    check_size(path, shape, count)
    sidecar = _read_sidecar(path)
    if NOT_MAGNITUDE.intersection(str(sidecar.get("ImageType")).upper().split("'")):
        raise NotAScan(f"{path} is a phase, real or imaginary image. Give the magnitude images.")
    block = VoxelBlock(path, dtype, shape, count, encoding, skip=skip, slope=slope or 1.0, intercept=intercept or 0.0)
    descriptions = [sidecar[key] for key in ("SeriesDescription", "ProtocolName", "ScanOptions") if key in sidecar]
    grid = checked_grid(path, shape, affine)
    # A volume whose axes were swapped keeps its sidecar, whose thickness then belongs to another axis.
    slices_are_last = shape[2] == 1 or grid.spacing_mm[2] > 0.99 * grid.spacing_mm.max()
    return Scan(
        volume_stem(path),
        grid,
        block.frames(path, _times_ms(header, sidecar, count)),
        (path,),
        slice_thickness_mm=number_within(sidecar.get("SliceThickness"), 0.01, 100) if slices_are_last else None,
        says_tagged=speaks_of_tags(*descriptions) if descriptions else None,
        warnings=warnings,
    )


def _read_header(path: Path) -> tuple[Any, str]:
    with path.open("rb") as file:
        encoding = "gzip" if file.read(2) == b"\x1f\x8b" else "raw"  # browsers unpack files and keep their names
        file.seek(0)
        start = UNPACKERS[encoding](file).read(Nifti2Header.sizeof_hdr)
    for kind in (Nifti1Header, Nifti2Header):
        if len(start) >= kind.sizeof_hdr:
            header = kind(start[: kind.sizeof_hdr], check=False)
            if header["magic"].item() == kind.single_magic:
                return header, encoding
    raise ValueError("it has no NIfTI header")


def _affine(path: Path, header: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Where the two forms disagree, choose as ITK does, so that the result lies over the scan in Slicer."""
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    header["pixdim"][1:4] = [abs(size) or 1 for size in header["pixdim"][1:4]]
    sform = header.get_sform() if header["sform_code"] > 0 else None
    qform = header.get_qform() if header["qform_code"] > 0 else None
    warnings: tuple[str, ...] = ()
    if sform is not None and qform is not None:
        shape = (*header.get_data_shape(), 1, 1)[:3]
        ras = sform
        if not Grid(shape, sform).matches(Grid(shape, qform), tolerance_mm=0.25):
            ras, name = (sform, "sform") if header["sform_code"] == _SCANNER_SPACE else (qform, "qform")
            warnings = (f"The qform and sform of {path.name} disagree. The {name} was used, as Slicer does.",)
    elif sform is not None or qform is not None:
        ras = qform if sform is None else sform
    else:
        ras, warnings = _RAS_TO_LPS @ np.diag([*header["pixdim"][1:4], 1]), (no_position_warning(path),)
    lps = _RAS_TO_LPS @ ras
    lps[:3] *= _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1.0)
    return lps, warnings


def _read_sidecar(path: Path) -> dict[str, Any]:
    for suffix in (".json", ".JSON"):
        file = path.with_name(volume_stem(path) + suffix)
        if file.is_file():
            content = file.read_bytes()
            try:
                sidecar = json.loads(content.decode(json.detect_encoding(content), "replace"), strict=False)
            except ValueError as error:
                raise damaged(file, error) from error
            return sidecar if isinstance(sidecar, dict) else {}
    return {}


def _times_ms(header: Any, sidecar: dict[str, Any], count: int) -> list[float | None]:
    if count == 1:
        return [number_within(sidecar.get("TriggerDelayTime", sidecar.get("TriggerTime")), 0, 1e9)]
    for key, unit_ms in (("TriggerDelayTime", 1), ("VolumeTiming", 1000), ("FrameTimesStart", 1000)):
        if isinstance(sidecar.get(key), list):
            return rising_times_ms(sidecar[key], count, unit_ms)
    step, unit = float(header["pixdim"][4]), int(header["xyzt_units"]) & 56
    # A step of 1 is every writer's default, and dcm2niix's is the repetition time, not the time between frames.
    from_dcm2niix = sidecar.get("ConversionSoftware") == "dcm2niix" or b"TE=" in header["descrip"].item()
    if step == 1 or from_dcm2niix or unit not in _MS_PER_UNIT:
        return [None] * count
    times = [float(f"{float(header['toffset']) + n * step:.6g}") for n in range(count)]
    return rising_times_ms(times, count, _MS_PER_UNIT[unit])
