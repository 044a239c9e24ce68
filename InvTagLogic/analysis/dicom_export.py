"""The cine and the strain maps as DICOM series of the study that they came from."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.errors import InvalidDicomError
from scipy import ndimage

from ..core.errors import InputError
from ..core.geometry import Volume
from ..core.lazy import LazySequence
from ..core.result import Result
from ..core.study import Series
from ..io.derived_dicom import DerivedSeries, write_derived_series
from ..io.exam_layout import is_exam
from ..io.loading import find_exams
from ..io.result_layout import read_info
from .cardiac.bullseye import FULL_SCALE_PERCENT
from .cardiac.numbers import Heart
from .cardiac.pictures import wall_strain_map
from .cardiac.planes import HeartPlane
from .outputs import prepare_outputs
from .strain_maps import StrainMaps
from .tissue import in_view

FIRST_SERIES_NUMBER = 9001
MAP_STEP_PERCENT = 0.1
LEAST_LIKENESS = 0.8
"""The correlation of a scan with its own anatomy, once the tags are smoothed away."""


def export_dicom(heart: Heart, scans: Sequence[Path], out: Path, overwrite: bool = False) -> list[Path]:
    """A folder per series in `out`. `scans` are the files or folders that were reconstructed."""
    if home := next((one for one in (out.resolve(), *out.resolve().parents) if is_exam(one) or read_info(one)), None):
        raise InputError(
            f"{out} lies in the result {home}, which must stay free of the patient's name. Choose a folder outside it."
        )
    if not heart.planes:
        raise InputError("No plane of this exam is finished. Start the same reconstruction again to finish it.")
    found = [series for exam in find_exams(*scans) for study in exam.studies.values() for series in study.series]
    planned: dict[Any, Any] = {}
    for plane in heart.planes:
        source = _source_header(plane, found)
        prefix = f"{plane.folder.name}_" if plane.folder and is_exam(plane.folder.parent) else ""
        planned |= {out / f"{prefix}{name}": (series, source) for name, series in _series_of(plane, heart)}
    prepare_outputs(list(planned), overwrite)
    for folder in planned:
        if folder.exists() and not (folder.is_dir() and all(map(_is_ours, folder.iterdir()))):
            raise InputError(f"{folder} holds files that InvTag did not write. Choose another folder.")
    with tempfile.TemporaryDirectory(dir=out, prefix=".partial-") as aside:
        for number, (folder, (series, source)) in enumerate(planned.items(), FIRST_SERIES_NUMBER):
            write_derived_series(series, source, number, Path(aside, folder.name))
        for folder in planned:
            shutil.rmtree(folder, ignore_errors=True)
            Path(aside, folder.name).replace(folder)
    return list(planned)


def _series_of(plane: HeartPlane, heart: Heart) -> Iterator[tuple[str, DerivedSeries]]:
    result, maps = plane.result, StrainMaps(plane.result)
    count, times_ms, version = len(result.cine), result.info.get("frame_times_ms"), result.info.get("version")
    white = float(np.nanpercentile(result.anatomy.voxels, 99.5))
    step = 1.0 if 100 < white < 4000 else max(white, 1e-30) / 2000  # the scans' own intensities, where they fit
    yield "cine", DerivedSeries(f"InvTag cine {plane.name}", version, result.cine, times_ms, (0, white), step)

    def in_percent(name: str) -> Sequence[Volume]:
        return LazySequence(count, lambda n: Volume(100 * (one := maps.scalar(name, n)).voxels.clip(-3, 3), one.grid))

    for name in ("max_principal", "min_principal"):
        low, high = result.info.get("strain", {}).get("measures", {}).get(name, {}).get("range", (-0.5, 0.5))
        description = f"InvTag {name.replace('_', ' ')} Green strain (0.1%) {plane.name}"
        yield (
            name,
            DerivedSeries(
                description, version, in_percent(name), times_ms, (100 * low, 100 * high), MAP_STEP_PERCENT, True
            ),
        )
    if sections := heart.sections_in(plane):
        frames = LazySequence(count, lambda n: wall_strain_map(sections, n, result.anatomy.grid))
        description, window = f"InvTag {sections[0].along} strain (0.1%) {plane.name}", FULL_SCALE_PERCENT
        yield (
            sections[0].along,
            DerivedSeries(description, version, frames, times_ms, (-window, window), MAP_STEP_PERCENT, True),
        )


def _source_header(plane: HeartPlane, found: Sequence[Series]) -> pydicom.Dataset:
    """Filing under the wrong patient is the worst fault, so names, place, frames and pixels must all agree."""
    names = sorted(plane.result.info["series"][0]["files"])
    own = [series for series in found if sorted(series.file_names) == names and _shows(series, plane.result)]
    if not own:
        raise InputError(
            f"The scans that {plane.name} was made from are not among those given. Give them with --scans."
        )
    try:
        headers = [pydicom.dcmread(series.files[0], stop_before_pixels=True, force=True) for series in own]
        studies = {(header.StudyInstanceUID, header.get("PatientID")) for header in headers}
    except (InvalidDicomError, AttributeError, ValueError, EOFError, NotImplementedError) as error:
        raise InputError(f"{own[0].files[0]} is not DICOM with a study, so nothing can be filed under it.") from error
    if len(studies) > 1:
        raise InputError(f"The scans of {plane.name} are there under {len(studies)} studies. Give only one of them.")
    return headers[0]


def _shows(series: Series, result: Result) -> bool:
    if len(series.frames) != len(result.cine):
        return False
    anatomy, positions_mm = result.anatomy, series.grid.all_positions()[::2, ::2]
    if 1 in anatomy.grid.shape:
        normal = anatomy.grid.axes[:, anatomy.grid.shape.index(1)]
        if np.abs((series.grid.corners_mm - anatomy.grid.origin_mm) @ normal).max() > 0.5:
            return False
    seen = in_view(anatomy.grid, positions_mm)
    period_mm = max(tag["spacing_mm"] for tag in result.info["series"][0]["tags"])
    scan, fitted = (
        ndimage.gaussian_filter(np.abs(np.nan_to_num(voxels)), period_mm / 2 / grid.spacing_mm)
        for voxels, grid in ((series.frames[0], series.grid), (anatomy.voxels, anatomy.grid))
    )
    pairs = scan[::2, ::2][seen], Volume(fitted, anatomy.grid).sample(positions_mm[seen])
    return seen.sum() > 100 and bool(np.corrcoef(*pairs)[0, 1] > LEAST_LIKENESS)


def _is_ours(path: Path) -> bool:
    try:
        return pydicom.dcmread(path, stop_before_pixels=True).get("Manufacturer") == "InvTag"
    except (InvalidDicomError, OSError):
        return False
