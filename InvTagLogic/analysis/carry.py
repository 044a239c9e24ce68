"""Carry label maps and markups from frame 0 through the frames."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.geometry import Grid, Volume
from ..core.lazy import LazySequence
from ..core.result import Result
from ..io.atomic import write_text
from ..io.volumes import readable_suffix, volume_suffix
from . import markups
from .labels import LabelFile, bounding_box, part_of
from .outputs import prepare_outputs
from .tissue import in_view, nearest_values

CROPPED_BY_MM = 4.0
"""A label map whose side lies further than this inside the result counts as cropped there."""


def carry_labels(result: Result, labels: Volume) -> Sequence[Volume]:
    """The labels in each frame, on their own grid. A cropped grid is widened where they would move out of it."""
    drawn = np.asarray(labels.voxels.reshape(*labels.grid.shape, -1).any(-1))
    if not drawn.any():
        raise InputError("The label map has no labelled voxel. Draw a region on the first frame.")
    box = part_of(labels.grid, *bounding_box(drawn))
    probes_mm = box.covering(4.0).all_positions().reshape(-1, 3)
    if not in_view(result.anatomy.grid, np.vstack([probes_mm, box.centre_mm])).any():
        raise InputError("The labels lie outside this result. Draw them on its anatomy.nrrd.")
    reached = [labels.grid.indices(probes_mm + motion.sample(probes_mm)) for motion in result.from_reference]
    first = np.floor(np.min([at.min(0) for at in reached], 0)).astype(int) - 2
    last = np.ceil(np.max([at.max(0) for at in reached], 0)).astype(int) + 2
    start, end = _room(labels.grid, result.anatomy.grid, first, last)
    grid = part_of(labels.grid, start, end)
    first, last = np.maximum(first, start) - start, np.minimum(last, end) - start

    def in_frame(frame: int) -> Volume:
        motion = result.to_reference[frame]
        voxels = np.zeros(grid.shape + labels.voxels.shape[3:], labels.voxels.dtype)
        for i in range(first[0], last[0] + 1):
            positions_mm = part_of(grid, np.array([i, *first[1:]]), np.array([i, *last[1:]])).all_positions()[0]
            carried = nearest_values(source, positions_mm + motion.sample(positions_mm))
            voxels[i, first[1] : last[1] + 1, first[2] : last[2] + 1] = carried
        return Volume(voxels, grid)

    source = Volume(np.ascontiguousarray(labels.voxels), labels.grid)
    return LazySequence(len(result.to_reference), in_frame)


def carry_file(
    result: Result,
    path: Path | str,
    out_dir: Path | str,
    overwrite: bool = False,
    warn: Callable[[str], None] | None = None,
) -> list[Path]:
    """Write NAME_NN for every frame, in the format of `path`: a label map, a .seg.nrrd or a .mrk.json."""
    path = Path(path)
    known = (markups.markups_suffix(path), ".seg.nrrd", readable_suffix(path))
    suffix = next((suffix for suffix in known if suffix and path.name.lower().endswith(suffix)), "")
    if not suffix:
        raise InputError(f"{path} is of an unknown kind. Give a label map, a .seg.nrrd or a {markups.SUFFIX} file.")
    written_as = {".nhdr": ".nrrd", ".mhd": ".mha"}.get(suffix, suffix if volume_suffix(path) else ".nii.gz")
    written_as = markups.SUFFIX if markups.is_markups(path) else written_as
    stem = path.name[: -len(suffix)]
    outputs = [Path(out_dir, f"{stem}_{frame:02}{written_as}") for frame in range(len(result.to_reference))]
    if markups.is_markups(path):
        _carry_markups(result, path, outputs, overwrite)
        return outputs
    file = LabelFile.read(path, result, warn)
    try:
        frames = carry_labels(result, file.volume)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    prepare_outputs(outputs, overwrite)
    for volume, output in zip(frames, outputs, strict=True):
        replace(file, volume=volume).write(output)
    return outputs


def _carry_markups(result: Result, path: Path, outputs: list[Path], overwrite: bool) -> None:
    file = markups.Markups.read(path)
    points_mm = np.vstack(file.points_mm)
    inside = in_view(result.from_reference[0].grid, points_mm)
    if not inside.all():
        raise InputError(
            f"{path}: the point {file.labels[inside.argmin()]!r} lies outside this result, where no motion was "
            "measured. Move or delete it."
        )
    prepare_outputs(outputs, overwrite)
    for positions_mm, output in zip(result.track(points_mm), outputs, strict=True):
        write_text(file.text_with(positions_mm), output)


def _room(grid: Grid, view: Grid, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index range of `grid`, widened towards first..last on the sides where it is cropped from `view`."""
    corners, end = grid.indices(view.corners_mm), np.array(grid.shape) - 1
    low, high = np.floor(corners.min(0)).astype(int), np.ceil(corners.max(0)).astype(int)
    slack = CROPPED_BY_MM / grid.spacing_mm
    return (
        np.where(low < -slack, np.clip(first, low, 0), 0),
        np.where(high > end + slack, np.clip(last, end, high), end),
    )
