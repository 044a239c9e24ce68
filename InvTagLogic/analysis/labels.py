"""Label maps and Slicer's .seg.nrrd segmentations."""

from __future__ import annotations

import re
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ..core.errors import InputError
from ..core.geometry import Grid, Volume
from ..core.result import Result
from ..io.atomic import atomic_file
from ..io.label_volume import read_label_volume
from ..io.volumes import name_for_itk, volume_suffix, write_volume

MOST_LABELS = 2000
_SAME_CORNER_MM = 4.0
"""The grid of a result has other voxels than its scan, and so begins a little elsewhere."""


@dataclass(frozen=True, eq=False)
class Region:
    name: str
    mask: Volume
    """Non-zero inside, on any grid, in frame 0."""


@dataclass(frozen=True, eq=False)
class LabelFile:
    volume: Volume
    """Segments that overlap lie in layers, which are a fourth axis."""
    segment_fields: dict[str, str]
    """The header of a segmentation; empty for a plain label map."""

    @staticmethod
    def read(path: Path, result: Result | None = None, warn: Callable[[str], None] | None = None) -> LabelFile:
        """With the `result` that it is meant for, a file that has lost its position is noticed."""
        volume, doubts = read_label_volume(path)
        fields = _segment_fields(path) if volume_suffix(path) == ".nrrd" else {}
        if volume.voxels.ndim == 4 and not fields:
            raise InputError(f"{path} holds a series of volumes. Give a single volume, drawn on the first frame.")
        if not volume.voxels.any():
            raise InputError(f"{path} has no labelled voxel. Draw a region on the first frame.")
        for doubt in (*doubts, *(_check_position(path, volume.grid, result) if result else ())):
            (warn or warnings.warn)(doubt)
        return LabelFile(volume, fields)

    def write(self, path: Path) -> None:
        if not self.segment_fields:
            write_volume(self.volume, path)
            return
        voxels, grid = self.volume.voxels, self.volume.grid
        image = sitk.GetImageFromArray(voxels.swapaxes(0, 2), isVector=voxels.ndim == 4)
        image.SetSpacing(grid.spacing_mm.tolist())
        image.SetOrigin(grid.origin_mm.tolist())
        image.SetDirection(grid.axes.ravel().tolist())
        whole = " ".join(f"0 {length - 1}" for length in grid.shape)
        for key, value in self.segment_fields.items():
            # Slicer crops each segment to its stated extent, which the motion has made stale.
            stale = {"Extent": whole, "ReferenceImageExtentOffset": "0 0 0"}
            image.SetMetaData(key, stale.get(key.partition("_")[2], value))
        with tempfile.TemporaryDirectory() as folder, atomic_file(path) as stream:
            sitk.WriteImage(image, str(Path(folder, "labels.nrrd")), useCompression=True)
            stream.write(Path(folder, "labels.nrrd").read_bytes())


def read_regions(
    path: Path | str, result: Result | None = None, warn: Callable[[str], None] | None = None
) -> list[Region]:
    """The segments of a segmentation by name, or the values of a label map as "label 1" and so on."""
    path = Path(path)
    file = LabelFile.read(path, result, warn)
    grid, fields = file.volume.grid, file.segment_fields
    layers = file.volume.voxels.reshape(*grid.shape, -1)
    if not fields:
        values = np.unique(layers[layers != 0])
        if len(values) > MOST_LABELS:
            raise InputError(f"{path} holds {len(values)} different values, so it is an image. Give a label map.")
        return [Region(f"label {int(value)}", _cropped(layers[..., 0] == value, grid)) for value in values]
    regions = []
    for number in sorted({int(match[1]) for key in fields if (match := re.match(r"Segment(\d+)_", key))}):
        try:
            # Before Slicer 4.11, each segment had a layer of its own and no label value.
            layer = layers[..., int(fields.get(f"Segment{number}_Layer", number if layers.shape[3] > 1 else 0))]
            value = fields.get(f"Segment{number}_LabelValue")
            mask = layer != 0 if value is None else layer == int(value)
        except (ValueError, IndexError) as error:
            raise InputError(f"{path} describes a segment that it does not hold. Save it again in Slicer.") from error
        regions.append(Region(fields.get(f"Segment{number}_Name", f"segment {number + 1}"), _cropped(mask, grid)))
    return regions


def bounding_box(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last index along each axis of a mask that is not empty."""
    hits = [np.flatnonzero(mask.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    return np.array([hit[0] for hit in hits]), np.array([hit[-1] for hit in hits])


def part_of(grid: Grid, first: np.ndarray, last: np.ndarray) -> Grid:
    """The same lattice between two indices, which may lie beyond the grid."""
    return Grid.from_axes(tuple(last - first + 1), grid.axes, grid.spacing_mm, grid.positions(first))


def _check_position(path: Path, grid: Grid, result: Result) -> list[str]:
    """Tools that work on bare arrays write the voxels back with an origin of zero, or with the axes of the patient."""
    view = result.anatomy.grid
    box, view_box = (part_of(one, np.full(3, -0.5), np.array(one.shape) - 0.5).corners_mm for one in (grid, view))
    apart_mm = np.linalg.norm(box[:, None] - view_box, axis=-1).min(axis=1)
    slack_mm = _SAME_CORNER_MM + float(grid.spacing_mm.max())
    is_upright, is_view_upright = (np.allclose(np.abs(one.axes).max(axis=0), 1, atol=1e-6) for one in (grid, view))
    lost_origin = not grid.origin_mm.any() and apart_mm[0] > slack_mm
    sides_mm, view_sides_mm = (np.sort(np.multiply(one.shape, one.spacing_mm)) for one in (grid, view))
    is_scan_sized = bool(np.allclose(sides_mm, view_sides_mm, atol=slack_mm)) or grid.shape == view.shape
    if is_scan_sized and apart_mm.max() > slack_mm:
        if lost_origin or (is_upright and not is_view_upright):
            raise InputError(
                f"{path} has the size of the scan, but has lost its position: its origin or its orientation is the "
                "default one. Copy the scan's header onto it, or draw it on the result's anatomy.nrrd."
            )
        return [f"{path.name} has the size of the scan, but lies {apart_mm.max():.0f} mm off. Check its position."]
    if lost_origin:
        return [f"{path.name} has its origin at zero, unlike the scan. It may have lost its position."]
    if is_scan_sized and is_upright and not is_view_upright:
        return [f"{path.name} lies along the patient's axes, unlike the scan. It may have lost its orientation."]
    return []


def _cropped(mask: np.ndarray, grid: Grid) -> Volume:
    """An atlas of hundreds of regions then takes little memory."""
    first, last = bounding_box(mask) if mask.any() else (np.zeros(3, int), np.zeros(3, int))
    return Volume(mask[tuple(map(slice, first, last + 1))].copy(), part_of(grid, first, last))


def _segment_fields(path: Path) -> dict[str, str]:
    reader = sitk.ImageFileReader()
    with name_for_itk(path) as name:
        reader.SetFileName(name)
        reader.ReadImageInformation()
    fields = {
        key: reader.GetMetaData(key).encode("utf-8", "surrogateescape").decode("utf-8", "replace")
        for key in reader.GetMetaDataKeys()
        if re.match(r"Segment(\d+|ation)_", key)
    }
    return fields if any(key.startswith("Segment0_") for key in fields) else {}
