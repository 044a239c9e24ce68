"""A single slice's cine saved as (x, y, time), which no header tells from a volume."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from ...core.geometry import Grid
from .scan import Frame, Scan, check_size

_FEWEST_FRAMES = 3
_MOST_VOXELS = 512 * 512 * 100
_BLUR_VOXELS = 4
_LEAST_LIKENESS = 0.8
_MOST_CONTRAST_LEFT = 0.8


def as_slice_cine(scan: Scan) -> Scan:
    """A lone volume as a series of slices if the same picture runs through it while its tags fade; else unchanged."""
    return as_slice_cines([scan])[0]


def as_slice_cines(scans: list[Scan]) -> list[Scan]:
    """Volumes of one size were saved the same way, so one whose tags fade speaks for the others."""
    lone = [
        scan
        for scan in scans
        if len(scan.frames) == 1 and scan.grid.shape[2] >= _FEWEST_FRAMES and np.prod(scan.grid.shape) <= _MOST_VOXELS
    ]
    sizes = {scan.grid.shape for scan in lone if _fades_in_place(scan.frames[0].read())}
    return [_with_time_axis(scan) if scan in lone and scan.grid.shape in sizes else scan for scan in scans]


def _with_time_axis(scan: Scan) -> Scan:
    (*plane, count), whole = scan.grid.shape, scan.frames[0]
    voxels = whole.read()
    check_size(whole.file, plane, count)
    warning = f"The third axis of {whole.file.name} was read as time, because tags fade along it."
    return replace(
        scan,
        grid=Grid((*plane, 1), scan.grid.affine),
        frames=tuple(Frame(whole.file, partial(_plane, voxels, n), n) for n in range(count)),
        warnings=(*scan.warnings, warning),
    )


def _plane(voxels: np.ndarray, number: int) -> np.ndarray:
    return voxels[:, :, number : number + 1].copy(order="F")


def _fades_in_place(voxels: np.ndarray) -> bool:
    planes = np.nan_to_num(voxels.astype(float), posinf=0, neginf=0).T
    smooth = ndimage.gaussian_filter(planes, (0, _BLUR_VOXELS, _BLUR_VOXELS)).reshape(len(planes), -1)
    with np.errstate(all="ignore"):
        likeness = np.corrcoef(smooth)[0]
        detail = (planes.reshape(smooth.shape) - smooth).std(axis=1)
        contrast = detail / smooth.mean(axis=1)
    # Across tags that lie along the slices, one of these falls while the other rises or stays.
    return bool(likeness.min() > _LEAST_LIKENESS) and _falls(detail) and _falls(contrast)


def _falls(contrast: np.ndarray) -> bool:
    start, middle, end = (third.mean() for third in np.array_split(contrast, 3))
    steadily = start > middle and middle > 0.9 * end and contrast[:2].max() >= 0.95 * contrast.max()
    return bool(steadily and end < _MOST_CONTRAST_LEFT * contrast[0])
