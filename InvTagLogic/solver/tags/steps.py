"""α ← the peaks of each series' spectrum (line 6 of Algorithm 1), and where the series really lies."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from ...core.errors import InputError
from ...core.geometry import Volume
from ...core.lazy import LazySequence
from ...motion.alignment import Outline, align, mismatch, outline_of
from ...physics.blur import Psf
from ...physics.forward import SeriesModel
from ...physics.noise import rough_noise
from ...physics.slabs import side_by_side
from ..estimate import Calibration, Update
from ..kinds import found_kind
from ..run import Run
from ..scans import Scans, shared_region
from .flow import loses_tags
from .search import SPACING_RANGE_MM, find_tags

LEAST_SPAN = 0.3
"""The smallest singular value of the tag directions; 1 if they are at right angles."""
MOST_MISALIGNMENT_MM = 15.0
CLEARLY_BETTER = 0.7
"""The ratio of mismatches at which a series is taken to be misaligned."""
FIRST_NOISE, SHARP_MM, SOFT_MM = 0.015, 0.4, 1.5
"""Where the blur's fit starts: the noise, and the sigma of a sharp axis and of one of which the tags say nothing."""
NOISELESS = 0.002
"""No scanner is so free of noise, so such a scan follows the paper's model."""


def find_series(run: Run, frame: int) -> Update:
    series, count = [], len(run.scans.series)
    find = partial(tagged_series, run.scans, run.tag_spacing_hint_mm, run.seed)
    for model in side_by_side(find, range(count), run.device):
        series.append(model)
        run.report(len(series) / count)
    normal = unmeasured_direction(run.scans, series)
    # Strong tags fold anatomy into the outline, and the last frame has the faintest.
    last = [outline_of(run.scans.read(s, run.scans.frame_count - 1), model) for s, model in enumerate(series)]
    series = [model.moved(_misalignment(outline, last[0])) for model, outline in zip(series, last, strict=True)]
    region = shared_region([model.grid for model in series])
    unmeasured = None if normal is None else normal.tolist()
    is_measured = np.abs(region.axes.T @ (unmeasured or np.zeros(3))) < 0.5
    node_mm = np.where(is_measured, found_kind(unmeasured).node_share, 1.0) * run.preset.node_mm
    nodes = region.covering(node_mm, run.preset.node_mm)
    flows = normal is None and loses_tags(run.scans, series[0])
    return Update(calibration=Calibration(series, region, nodes, [[] for _ in series], unmeasured, flows))


def tagged_series(scans: Scans, hint_mm: float | None, seed: int, index: int) -> SeriesModel:
    """A series with the tags that its spectrum shows, and a first guess at the rest."""
    scan = scans.series[index]

    def volume(frame: int) -> Volume:
        return Volume(scans.read(index, frame).nan_to_num_().cpu().numpy(), scan.grid)

    hint_mm = hint_mm or scan.series.tag_spacing_hint_mm
    tags, across_mm = find_tags(LazySequence(scans.frame_count, volume), hint_mm, seed)
    if not tags:
        raise InputError(
            f"The first frame of {scan.label} shows no tags. Give tagged scans whose first frame follows the "
            f"tagging pulse, with a spacing of {SPACING_RANGE_MM[0]:g} to {SPACING_RANGE_MM[1]:g} mm."
        )
    is_across = np.abs(np.array([tag.direction_lps for tag in tags]) @ scan.grid.axes).max(0) > 0.7
    thin_mm = np.full(3, SHARP_MM) if any(scan.slab_mm) else np.where(is_across, max(across_mm, SHARP_MM), SOFT_MM)
    psf = Psf(tuple(np.where(scan.slab_mm, np.divide(scan.slab_mm, 12**0.5), thin_mm).tolist()), scan.slab_mm)
    is_scanned = scans.are_magnitudes and rough_noise(scans.read(index, 0).nan_to_num_()) > NOISELESS
    return SeriesModel(scan.grid, psf, tags, noise=FIRST_NOISE, magnitude_last=is_scanned)


def unmeasured_direction(scans: Scans, series: list[SeriesModel]) -> np.ndarray | None:
    """None if the tags span space, or else the normal of the slices in whose plane they all lie."""
    directions = np.array([tag.direction_lps for model in series for tag in model.tags])
    _, spans, axes = np.linalg.svd(np.r_[directions, np.zeros((2, 3))])
    if spans[2] >= LEAST_SPAN and all(min(model.grid.shape) > 1 for model in series):
        return None
    normals = np.array([scan.series.grid.axes[:, 2] for scan in scans.series])
    if spans[1] >= LEAST_SPAN and np.abs(normals @ axes[2]).min() > 0.98:
        return normals[0]
    found = "; ".join(
        f"{scan.label} along LPS " + " and ".join(str(np.round(tag.direction_lps, 2) + 0) for tag in model.tags)
        for scan, model in zip(scans.series, series, strict=True)
    )
    if spans[1] < LEAST_SPAN:
        raise InputError(
            f"Line tags of one direction show no motion along their lines, and the tags run one way only: {found}. "
            "Add a series that is tagged across them, or give a grid-tagged one."
        )
    raise InputError(
        f"The tags span neither three directions nor one slice plane: {found}. Give three stacks that are tagged "
        "across each other or, for motion in a plane, series of the same slices."
    )


def _misalignment(moving: Outline, fixed: Outline) -> np.ndarray:
    """Where a series really lies. A turn or a shift within the estimate's own error is left out."""
    rigid, centre_mm = np.eye(4), moving.grid.centre_mm
    found = rigid if moving is fixed else align(moving, fixed)
    shift_mm = found[:3, :3] @ centre_mm + found[:3, 3] - centre_mm
    if np.linalg.norm(shift_mm) > MOST_MISALIGNMENT_MM:
        return rigid
    # The error grows quickly as the view shrinks towards the outline's own smoothing.
    smallness = 16 * moving.sigma_mm / float(np.median(moving.grid.shape * moving.grid.spacing_mm))
    shifted = np.eye(4)
    shifted[:3, 3] = shift_mm
    degrees = np.degrees(Rotation.from_matrix(found[:3, :3]).magnitude())
    still, after_shift, after_turn = (mismatch(moving, fixed, trial) for trial in (rigid, shifted, found))
    # A round body can be turned far for no real gain.
    if degrees > max(0.2, 0.6 * smallness**2.3) and after_turn < CLEARLY_BETTER * after_shift:
        return found
    is_shifted = np.linalg.norm(shift_mm) > max(0.2, 0.4 * smallness**1.5) and after_shift < CLEARLY_BETTER * still
    return shifted if is_shifted else rigid
