"""Write a protocol's case: the scans in tagged/, and what is true of them in truth/."""

from __future__ import annotations

import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ....core.geometry import Volume
from ....io.volumes import write_volume
from ..folder import files_to_replace, start_case, write_json
from .acquisition import Acquisition, Series
from .export import write_dicom, write_nifti
from .heart import Heart
from .probes import global_numbers, place_probes
from .protocols import plan_acquisition
from .settings import OFF_HEART, ProtocolSettings

_FIRST_SERIES_NUMBER = 11


def simulate_protocol(
    out: Path, settings: ProtocolSettings, head: Path | None = None, *, overwrite: bool = False
) -> Path:
    """Write `out`/tagged and `out`/truth, and return the former. The brain's `head` defaults to the shipped one."""
    old_files = files_to_replace(out, overwrite)
    acquisition = plan_acquisition(settings, head)
    start_case(out, old_files, asdict(settings))
    for number, series in enumerate(acquisition.series, _FIRST_SERIES_NUMBER):
        voxels = np.rint(1000 * acquisition.scan(series, _generator(settings, series.name)))
        voxels = voxels.clip(0, np.iinfo(np.uint16).max).astype(np.uint16)
        if settings.protocol == "exam":
            write_dicom(voxels, series, number, acquisition.times_ms, settings, out / "tagged")
        else:
            write_nifti(voxels, series, settings.frame_ms, out / "tagged")
    _write_truth(acquisition, settings, out / "truth")
    return out / "tagged"


def true_wall(heart: Heart, series: Series, time_ms: float) -> Volume:
    """The left ventricle's wall as a label map."""
    start = heart.back(series.on_body(np.moveaxis(series.grid.all_positions(), -1, 0)), time_ms)
    return Volume(heart.in_layer(start, 0, 1).astype(np.uint8), series.grid)


def _generator(settings: ProtocolSettings, name: str) -> np.random.Generator:
    return np.random.default_rng([settings.seed, zlib.crc32(name.encode())])


def _write_truth(acquisition: Acquisition, settings: ProtocolSettings, folder: Path) -> None:
    body, firsts = acquisition.body, {one.plane: one for one in reversed(acquisition.series)}
    firsts.pop(OFF_HEART, None)
    planes = {name: place_probes(acquisition, one, _generator(settings, "probes")) for name, one in firsts.items()}
    facts: dict[str, Any] = {
        "protocol": settings.protocol,
        "times_ms": acquisition.times_ms.tolist(),
        "period_mm": acquisition.period_mm,
        "tag_directions": {one.name: [d.tolist() for d in one.tag_directions] for one in acquisition.series},
        "breath_mm": {one.name: one.breath_mm.tolist() for one in acquisition.series},
    }
    for name, probes in planes.items():
        probes.save(folder / f"{name}.npz")
    if isinstance(body, Heart):
        facts |= global_numbers(planes, body)
        for name, series in firsts.items():
            write_volume(true_wall(body, series, acquisition.times_ms[0]), folder / f"{name}_wall.nrrd")
    write_json(folder / "parameters.json", facts | body.facts())
