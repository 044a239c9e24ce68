"""The tag lines that the fit expects in a scan. Compared with the scan, they show whether the tracking held."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from ..core.geometry import Grid, Volume
from ..core.result import Result
from .tissue import find_tissue, is_followed, nearest_values

VOXELS_AT_ONCE = 500_000
VOXELS_READ = 200_000
WINDOW_PERIODS = 0.5
"""The σ of the window in which a scan's tags are read."""
LEGIBLE = 0.2
"""Of the tag's wave against all local detail. Clean lines give 0.7, a clean grid 0.5, and blood or noise about 0.1."""
Enlarge = Callable[[np.ndarray], np.ndarray]


class TagLines:
    def __init__(self, result: Result, series: int, tissue: Volume) -> None:
        self._tissue = tissue
        self._series = result.info["series"][series]
        makers = [result.extras.get(f"tags/bend_{series}_{tag}.nrrd") for tag in range(len(self._series["tags"]))]
        self._bends = [make() if make else None for make in makers]

    def aligned(self, grid: Grid) -> Grid:
        """From where the scan's header puts it to where it really was."""
        return Grid(grid.shape, np.array(self._series.get("alignment_lps", np.eye(4))) @ grid.affine)

    def slice_axis(self, grid: Grid) -> int:
        """The most blurred of the axes that the tags run along: the slices across it show them best."""
        if 1 in grid.shape:
            return grid.shape.index(1)
        crossing = np.abs(np.array([tag["direction_lps"] for tag in self._series["tags"]]) @ grid.axes).max(0)
        width_mm = np.array(self._series["psf_sigma_mm"]) + grid.spacing_mm / 2
        return max((2, 1, 0), key=lambda axis: (crossing[axis] < 0.5, round(width_mm[axis])))

    def on_line(self, reference_mm: np.ndarray, grid: Grid, frame: int, enlarge: Enlarge = np.asarray) -> np.ndarray:
        """Whether tissue that began at (..., 3) lies on the middle of a dark line, drawn for the voxels of `grid`.

        The phase is smooth, so the positions may be coarser than `grid`, with `enlarge` to interpolate between them.
        """
        in_tissue = enlarge(nearest_values(self._tissue, reference_mm)) > 0.5
        on_line = np.zeros_like(in_tissue)
        for tag, (periods, period_mm) in zip(self._series["tags"], self._stripes(reference_mm, frame), strict=True):
            # A little over a voxel wide, so that a line in compressed tissue stays unbroken.
            voxel_mm = np.abs(tag["direction_lps"] @ grid.affine[:3, :3])[np.array(grid.shape) > 1].max()
            fine = enlarge(periods)
            on_line |= np.abs(fine - np.floor(fine) - 0.5) <= min(0.6 * voxel_mm / period_mm, 0.2)
        return on_line & in_tissue

    def missed_percent(self, scan: Volume, to_reference: Volume, frame: int) -> float:
        """The share of legibly tagged tissue whose tags lie over a quarter period from the fitted lines."""
        axis = self.slice_axis(scan.grid)
        scan = _some_slices(scan, axis)
        grid, in_plane = self.aligned(scan.grid), np.arange(3) != axis
        reference_mm = grid.all_positions()
        reference_mm += to_reference.sample(reference_mm)
        image, in_tissue = np.abs(np.nan_to_num(scan.voxels)), nearest_values(self._tissue, reference_mm)
        legible, missed = np.zeros((2, *grid.shape), bool)
        for periods, period_mm in self._stripes(reference_mm, frame):
            smooth = partial(ndimage.gaussian_filter, sigma=in_plane * WINDOW_PERIODS * period_mm / grid.spacing_mm)
            detail = image - smooth(image)
            wave = smooth(detail * np.exp(-2j * np.pi * periods))
            clear = in_tissue & (np.abs(wave) > LEGIBLE * np.sqrt(smooth(detail**2)))
            # An edge is at least as strong at half the tag's frequency.
            clear &= np.abs(wave) > 2 * np.abs(smooth(detail * np.exp(-1j * np.pi * periods)))
            legible |= clear
            missed |= clear & (wave.real < 0)
        # Where the tags have faded, the few voxels that pass as legible by chance must not count as all the tissue.
        return 100 * float(missed.sum() / max(legible.sum(), in_tissue.sum() / 4, 1))

    def _stripes(self, reference_mm: np.ndarray, frame: int) -> list[tuple[np.ndarray, float]]:
        """For each tag, the count of bright stripes up to each position, and their period in mm."""
        stripes = []
        for tag, bend in zip(self._series["tags"], self._bends, strict=True):
            across_mm = reference_mm @ tag["direction_lps"]
            across_mm += bend.sample(reference_mm) if isinstance(bend, Volume) else 0
            harmonic = _visible_harmonic(tag["depth"], self._series["fading"][frame])
            periods = across_mm / tag["spacing_mm"] + tag["phase_rad"] / (2 * np.pi)
            stripes.append((harmonic * periods, tag["spacing_mm"] / harmonic))
        return stripes


def _some_slices(scan: Volume, axis: int) -> Volume:
    """Evenly spread, with no more than `VOXELS_READ` in all."""
    length, affine = scan.grid.shape[axis], scan.grid.affine.copy()
    step = min(length, -(-scan.voxels.size // VOXELS_READ))
    voxels = scan.voxels.take(range(step // 2, length, step), axis)
    affine[:, 3] += affine[:, axis] * (step // 2)
    affine[:, axis] *= step
    return Volume(voxels, Grid(voxels.shape, affine))


def _visible_harmonic(depth: float, fading: dict[str, float]) -> int:
    """The magnitude of a tag that swings nearly as far below zero as above shows two dark lines per period."""
    level = fading["contrast"] * (1 - depth) + fading["recovered"]
    return 2 if level < 0.2 * fading["contrast"] * depth else 1


def tag_lines(result: Result, series: int, frame: int, grid: Grid) -> Volume:
    """The fitted lines of one series in one frame, as a uint8 mask on the scan's own grid or a finer one."""
    fitted, motion = TagLines(result, series, find_tissue(result)), result.to_reference[frame]
    aligned, lines = fitted.aligned(grid), np.zeros(grid.shape, np.uint8)
    step = max(1, VOXELS_AT_ONCE // (grid.shape[1] * grid.shape[2]))
    for start in range(0, grid.shape[0], step):
        indices = np.moveaxis(np.indices(lines[start : start + step].shape), 0, -1)
        indices[..., 0] += start
        positions_mm = aligned.positions(indices)
        lines[start : start + step] = fitted.on_line(positions_mm + motion.sample(positions_mm), aligned, frame)
    lines[lines > 0] = is_followed(result, frame, aligned.positions(np.argwhere(lines)))
    return Volume(lines, grid)
