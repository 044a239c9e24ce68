"""NIfTI files and pairs, with the sidecars that dcm2niix writes. Analyze is read as a pair with no position."""

from __future__ import annotations

import json
import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError

from ...core.errors import InputError
from ...core.geometry import Grid
from ..volumes import readable_suffix, volume_stem
from .scan import (
    NOT_MAGNITUDE,
    Examination,
    NotAScan,
    Provenance,
    Scan,
    check_size,
    checked_grid,
    damaged,
    no_position_warning,
    no_voxel_size_warning,
    number_within,
    rising_times_ms,
    speaks_of_tags,
)
from .voxel_block import UNPACKERS, VoxelBlock, gzip_or_raw

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}
_MS_PER_UNIT = {8: 1000.0, 16: 1.0, 24: 0.001}
_SCANNER_SPACE = 1
_BIDS_NOT_MAGNITUDE = re.compile(r"_part-(phase|real|imag)(_|$)")
_CONVERTED_NOT_MAGNITUDE = re.compile(r"(.+)_(ph|pha|phase|real|imag|imaginary)")
_IDENTIFY = ("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "StudyInstanceUID")


def open_nifti(path: Path, for_labels: bool = False) -> Scan:
    try:
        header = _read_header(path)
        data = _voxel_file(path)
        encoding = gzip_or_raw(data)
        sizes = [*map(int, header.get_data_shape()), 1, 1, 1]
        dtype, (slope, intercept) = header.get_data_dtype(), header.get_slope_inter()
        affine, warnings = _affine(path, header)
        skip = max(int(header["vox_offset"]), header.single_vox_offset if data == path else 0)
    except InputError:
        raise
    except (EOFError, OSError, zlib.error, HeaderDataError, KeyError, ValueError, OverflowError) as error:
        raise damaged(path, error) from error
    if dtype.kind not in "iufc" or max(sizes[4:], default=1) > 1:
        raise NotAScan(f"{path} holds vectors or colours, not a scan. Export it with one value per voxel.")
    shape, count = tuple(sizes[:3]), sizes[3]
    check_size(path, shape, count)
    sidecar = {} if for_labels else _read_sidecar(path)
    image_type = set(str(sidecar.get("ImageType")).upper().split("'"))
    if NOT_MAGNITUDE & image_type or (not for_labels and _is_named_not_magnitude(path)):
        raise NotAScan(f"{path} is a phase, real or imaginary image. Give the magnitude images.")
    block = VoxelBlock(data, dtype, shape, count, encoding, skip=skip, keeps_type=for_labels)
    block = replace(block, slope=slope or 1.0, intercept=intercept or 0.0)
    descriptions = [sidecar[key] for key in ("SeriesDescription", "ProtocolName", "ScanOptions") if key in sidecar]
    grid = checked_grid(path, shape, affine, for_labels)
    whose = Examination(*(str(sidecar.get(key) or "") for key in _IDENTIFY))
    whose = whose._replace(birth_date=whose.birth_date.replace("-", ""))  # as in DICOM
    numbers = (number_within(sidecar.get(key), 0, 1e12) for key in ("SeriesNumber", "AcquisitionNumber"))
    # A volume whose axes were swapped keeps its sidecar, whose thickness then belongs to another axis.
    slices_are_last = shape[2] == 1 or grid.spacing_mm[2] > 0.99 * grid.spacing_mm.max()
    return Scan(
        volume_stem(path),
        grid,
        block.frames(path, _times_ms(header, sidecar, count)),
        (path,),
        slice_thickness_mm=number_within(sidecar.get("SliceThickness"), 0.01, 100) if slices_are_last else None,
        says_tagged=speaks_of_tags(*descriptions) if descriptions else None,
        patient_words=whose.private_words,
        warnings=warnings,
        examination=whose,
        provenance=Provenance.of(image_type, str(sidecar.get("AcquisitionTime", "")), *numbers),
    )


def _is_named_not_magnitude(path: Path) -> bool:
    """Converters add a word to the name of the magnitude's file."""
    stem = volume_stem(path)
    if added := _CONVERTED_NOT_MAGNITUDE.fullmatch(stem):
        return any(path.with_name(added[1] + word + path.name[len(stem) :]).is_file() for word in ("", "_mag"))
    return bool(_BIDS_NOT_MAGNITUDE.search(stem))


def pair_file(path: Path, suffix: str) -> Path | None:
    """The .hdr or the .img of the pair that `path` belongs to."""
    endings = (suffix, f"{suffix}.gz", suffix.upper(), f"{suffix}.gz".upper())
    return next((file for ending in endings if (file := path.with_name(volume_stem(path) + ending)).is_file()), None)


def _is_pair(path: Path) -> bool:
    return readable_suffix(path).startswith(".hdr")


def _voxel_file(path: Path) -> Path:
    if not _is_pair(path):
        return path
    if (file := pair_file(path, ".img")) is None:
        raise damaged(path, f"its voxels are in {volume_stem(path)}.img, which is missing")
    return file


def _read_header(path: Path) -> Any:
    with path.open("rb") as file:
        start = UNPACKERS[gzip_or_raw(path)](file).read(Nifti2Header.sizeof_hdr)
    headers = [
        kind(start[: kind.sizeof_hdr], check=False)
        for kind in (Nifti1Header, Nifti2Header)
        if len(start) >= kind.sizeof_hdr
    ]
    for header in headers:
        if header["magic"].item() == header.single_magic or (_is_pair(path) and header["magic"] == header.pair_magic):
            return header
    if _is_pair(path) and headers and headers[0]["sizeof_hdr"] == Nifti1Header.sizeof_hdr:
        headers[0]["qform_code"] = headers[0]["sform_code"] = headers[0]["xyzt_units"] = 0  # Analyze has none of these
        return headers[0]
    if _is_pair(path) and pair_file(path, ".img") is None:
        raise NotAScan(f"{path} is not DICOM, NIfTI, NRRD or MetaImage. Unpack or convert it if it is a scan.")
    raise ValueError("it has no NIfTI header")


def _affine(path: Path, header: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Where the two forms disagree, choose as ITK does, so that the result lies over the scan in Slicer."""
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    has_no_size = not header["pixdim"][1:3].all()
    header["pixdim"][1:4] = [abs(size) or 1 for size in header["pixdim"][1:4]]
    sform = header.get_sform() if header["sform_code"] > 0 else None
    qform = header.get_qform() if header["qform_code"] > 0 else None
    shape, warnings = (*header.get_data_shape(), 1, 1)[:3], tuple[str, ...]()
    if sform is not None and qform is not None:
        ras = sform
        if not Grid(shape, sform).matches(Grid(shape, qform), tolerance_mm=0.25):
            ras, name = (sform, "sform") if header["sform_code"] == _SCANNER_SPACE else (qform, "qform")
            warnings = (f"The qform and sform of {path.name} disagree. The {name} was used, as Slicer does.",)
    elif sform is not None or qform is not None:
        ras = qform if sform is None else sform
    else:
        ras, warnings = _RAS_TO_LPS @ np.diag([*header["pixdim"][1:4], 1]), (no_position_warning(path),)
    if ras is sform:
        ras, doubt = _with_voxel_size(path, sform, header["pixdim"][1:4], shape)
        warnings += () if has_no_size else doubt
    elif has_no_size:
        warnings += (no_voxel_size_warning(path),)
    lps = _RAS_TO_LPS @ ras
    lps[:3] *= _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1.0)
    return lps, warnings


def _with_voxel_size(
    path: Path, sform: np.ndarray, pixdim: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The sform and pixdim both give the voxel size. Where they disagree, the one that is all ones was never set."""
    sizes, counts = np.linalg.norm(sform[:3, :3], axis=0), np.array(shape) > 1
    if np.allclose(sizes[counts], pixdim[counts], rtol=0.01):
        return sform, ()
    only_directions = np.allclose(sizes[counts], 1, rtol=0.001)
    in_sform, in_pixdim = (" x ".join(f"{size:.3g}" for size in own) for own in (sizes, pixdim))
    warning = (
        f"The voxel size of {path.name} is {in_sform} in its sform, and {in_pixdim} in its pixdim. The "
        f"{'pixdim' if only_directions else 'sform'} was used: check that, since all lengths depend on it."
    )
    scale = np.where(np.isclose(sizes, 1, rtol=0.001), pixdim, 1) if only_directions else np.ones(3)
    return sform @ np.diag([*scale, 1]), (warning,)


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
