"""β, θ ← the tags' phase in all frames (lines 12 to 15 of Algorithm 1), for slices and for volumes of a heart."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ....core.geometry import Grid
from ....physics.forward import SeriesModel
from ...estimate import PhaseMotion, Update
from ...kinds import SLICES
from ...run import Run
from ...tags.network import load_tag_network
from ...tags.slices import Slices, slice_grid
from ...tags.volumes import Volumes
from .phase import PhaseTerm
from .settings import IN_VOLUMES, in_slices
from .tracks import Tracks, track_slice, track_volume
from .uncertainty import expected_error


def track_phase(run: Run, frame: int) -> Update:
    return _track_slices(run) if run.estimate.calibration.kind is SLICES else _track_volume(run)


def _track_volume(run: Run) -> Update:
    known, count = run.estimate.calibration, run.scans.frame_count
    volumes = Volumes(partial(_read, run), count, known.series, known.region)
    term = PhaseTerm(volumes.harmonics, IN_VOLUMES.half_precision_rad)
    tracks = track_volume(term, IN_VOLUMES, lambda frame, *_: run.report(0.6 * frame / count))
    nodes = Grid(tracks.confidence.shape[1:], volumes.grid.affine * [*[term.pitch_px] * 3, 1])
    motion = _motion(known.series, tracks, nodes, volumes.scans, volumes.untagged, volumes.grid)
    return Update(phase_motion=replace(motion, error=_error(run, term, tracks)))


def _track_slices(run: Run) -> Update:
    known, count = run.estimate.calibration, run.scans.frame_count
    assert known.unmeasured_lps is not None
    grid = slice_grid(known.series, known.region, known.unmeasured_lps)
    slices = Slices(partial(_read, run), count, known.series, grid, load_tag_network(run.device))
    series = list(known.series)
    for s in range(1, len(series)):
        series[s] = series[s].moved(np.c_[np.eye(4)[:, :3], [*slices.align(s), 1]])
    settings, found, errors = in_slices(slices.harmonics[0].period_px * grid.spacing_mm[0]), [], []
    for k, harmonics in enumerate(slices.harmonics):
        run.report((k + 0.3) / len(slices.harmonics))
        term = PhaseTerm(harmonics, settings.half_precision_rad)
        found.append(track_slice(term, settings, slices, k))
        errors.append(_error(run, term, found[-1]))
    tracks = Tracks(
        np.stack([one.displacement for one in found], -1),
        np.stack([one.confidence for one in found], -1),
        np.mean([one.contrast for one in found], 0),
    )
    nodes = Grid(tracks.confidence.shape[1:], grid.affine * [term.pitch_px, term.pitch_px, 1, 1])
    slices.clean()
    motion = _motion(series, tracks, nodes, slices.scans, slices.untagged, grid)
    return Update(calibration=replace(known, series=series), phase_motion=replace(motion, error=np.stack(errors, -1)))


def _error(run: Run, term: PhaseTerm, tracks: Tracks) -> np.ndarray:
    return expected_error(term, tracks) if run.preset.has_uncertainty else np.empty(0)


def _read(run: Run, series: int, frame: int) -> np.ndarray:
    return run.scans.read(series, frame).cpu().numpy()


def _motion(
    series: list[SeriesModel], tracks: Tracks, nodes: Grid, scans: np.ndarray, untagged: np.ndarray, grid: Grid
) -> PhaseMotion:
    """`scans` and `untagged` are (series, frames, i, j, k) on `grid`."""
    is_measured = np.isfinite(untagged)
    untagged = np.nan_to_num(untagged)
    shared = untagged[:, 0] * is_measured[:, 0].all(0)
    gains = (shared.sum((1, 2, 3)) + 1e-9) / (shared[0].sum() + 1e-9)
    cine = np.tensordot(1 / gains, untagged, 1) / is_measured.sum(0).clip(1)
    ends = np.cumsum([len(model.tags) for model in series])
    contrast = np.array([own.mean(1) for own in np.split(tracks.contrast, ends[:-1], 1)])
    # The mean of contrast q + recovered is the scan's mean, over the anatomy's.
    levels = scans.sum((2, 3, 4)) / untagged[:, :1].sum((2, 3, 4)).clip(1e-9)
    mean_tag = np.array([[np.prod([1 - tag.depth for tag in model.tags])] for model in series])
    recovered = np.where(mean_tag < 0.05, 0, levels - contrast * levels[:, :1])
    fading = np.stack([contrast, recovered], -1)
    return PhaseMotion(
        tracks.displacement, tracks.confidence, nodes.affine, fading, cine.astype(np.float32), grid.affine
    )
