"""Label maps and Slicer's .seg.nrrd segmentations."""

from __future__ import annotations

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ..core.errors import InputError
from ..core.geometry import Grid, Volume
from ..io.atomic import atomic_file
from ..io.volumes import name_for_itk, read_volume, volume_suffix, write_volume

MOST_LABELS = 2000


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
    def read(path: Path) -> LabelFile:
        volume = read_volume(path)
        fields = _segment_fields(path) if volume_suffix(path) == ".nrrd" else {}
        voxels = volume.voxels
        if voxels.ndim == 4 and not fields:
            raise InputError(f"{path} has several values per voxel. Give a label map or a .seg.nrrd segmentation.")
        if voxels.dtype.kind == "f" and not (np.isfinite(voxels).all() and (voxels == np.rint(voxels)).all()):
            raise InputError(f"{path} holds fractions, so it is an image. Give a label map, which holds whole numbers.")
        if not voxels.any():
            raise InputError(f"{path} has no labelled voxel. Draw a region on the first frame.")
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


def read_regions(path: Path | str) -> list[Region]:
    """The segments of a segmentation by name, or the values of a label map as "label 1" and so on."""
    path = Path(path)
    file = LabelFile.read(path)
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
