"""The result of tracking by phase. Its cine is each frame without its tags, since blood and tissue that has come
through a slice are not in the reference frame."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import ndimage

from ...core.geometry import Grid, Volume
from ...core.lazy import LazySequence
from ...core.result import Result
from ...motion.lattice import inverted, sampled
from ...physics.matrices import spline_matrix
from ...physics.tags import Fading
from ..estimate import PhaseMotion
from ..run import Run
from .result import bends_of, series_info

SAMPLES_PER_NODE = 1.5
"""Of the stored motion. A thickening wall bends it too sharply for linear interpolation between the nodes."""
STEP_MM = 2.0**-9
"""The motion is rounded to this, a hundredth of its error, which halves its files."""
INVERSION_ERROR = 0.3
"""The anatomy's relative error for each unit of a tag's depth beyond a half, on simulated slices."""


def cine(run: Run, frame: int) -> Volume:
    """In the first series' intensities."""
    motion = _motion_of(run)
    return Volume(motion.cine[frame] * np.float32(run.scans.scales[0]), Grid(motion.cine.shape[1:], motion.cine_affine))


def _motion_of(run: Run) -> PhaseMotion:
    assert run.estimate.phase_motion is not None
    return run.estimate.phase_motion


class Fields:
    """The motion and the confidence on the grid of the result. Each slice of a stack moves by itself."""

    def __init__(self, motion: PhaseMotion) -> None:
        self._motion, self._axes = motion, motion.displacement.shape[1]
        shape = motion.confidence.shape[1:]
        at = [np.arange(np.ceil((n - 1) * SAMPLES_PER_NODE) + 1) / SAMPLES_PER_NODE for n in shape[: self._axes]]
        self._splines = [spline_matrix(one, n).astype(np.float32) for one, n in zip(at, shape, strict=False)]
        scales = np.where(np.arange(4) < self._axes, 1 / SAMPLES_PER_NODE, 1)
        self.grid = Grid((*map(len, at), *shape[self._axes :]), motion.nodes_affine * scales)
        self.node_mm = float(np.linalg.norm(motion.nodes_affine[:3, 0]))
        self._inverse = lru_cache(maxsize=max(2, int(3e6 / np.prod(self.grid.shape))))(self._inverted)

    def _finer(self, values: np.ndarray) -> np.ndarray:
        for axis, matrix in enumerate(self._splines, 1):
            values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
        return values

    def _inverted(self, frame: int) -> tuple[np.ndarray, np.ndarray]:
        """The displacement back to the reference, and the confidence, at the frame's own positions."""
        forward = SAMPLES_PER_NODE * self._finer(self._motion.displacement[frame])
        trust = self._finer(self._motion.confidence[frame : frame + 1]).clip(0, 1)
        back, carried = np.empty_like(forward), np.empty_like(trust)
        for part in [(...,)] if self._axes == 3 else [(..., k) for k in range(self.grid.shape[2])]:
            back[part] = inverted(forward[part], trust[part][0])
            carried[part] = sampled(trust[part], np.indices(back[part].shape[1:], np.float32) + back[part], "zeros")
        return back, carried[0]

    def _in_mm(self, displacement: np.ndarray) -> Volume:
        to_lps = self.grid.affine[:3, : self._axes].astype(np.float32)
        return Volume(np.rint(np.tensordot(displacement, to_lps / STEP_MM, (0, 1))) * STEP_MM, self.grid)

    def from_reference(self, frame: int) -> Volume:
        return self._in_mm(SAMPLES_PER_NODE * self._finer(self._motion.displacement[frame]))

    def to_reference(self, frame: int) -> Volume:
        return self._in_mm(self._inverse(frame)[0])

    def confidence(self, frame: int) -> Volume:
        return Volume(self._inverse(frame)[1], self.grid)

    def error_mm(self, frame: int) -> Volume:
        error = self._motion.error[frame]
        at_nodes = Volume(self.node_mm * error, Grid(error.shape, self._motion.nodes_affine))
        began_mm = self.grid.all_positions() + self.to_reference(frame).voxels
        return Volume(at_nodes.sample(began_mm).astype(np.float32), self.grid)


def result(run: Run) -> Result:
    motion, count = _motion_of(run), run.scans.frame_count
    fields, known = Fields(motion), run.estimate.calibration
    series = [
        series_info(run.scans, known, s, [Fading(*row) for row in own]) for s, own in enumerate(motion.fading.tolist())
    ]
    info = {
        "frames": count,
        "series": series,
        "through_plane_measured": known.unmeasured_lps is None,
        "tracking": "phase",
    }
    made = Result(
        cine(run, 0),
        LazySequence(count, lambda frame: cine(run, frame)),
        LazySequence(count, fields.to_reference),
        LazySequence(count, fields.from_reference),
        info,
        bends_of(known),
        LazySequence(count, fields.confidence),
    )
    if run.preset.has_uncertainty:
        made.extras["uncertainty/anatomy.nrrd"] = lambda: _anatomy_error(run)
        for n in range(count):
            made.extras[f"uncertainty/motion_{n:02}.nrrd"] = lambda n=n: fields.error_mm(n)  # type: ignore[misc]
    return made


def _anatomy_error(run: Run) -> Volume:
    """The network errs by the noise, and most where tags cross the anatomy's edges, and more under tags that invert."""
    anatomy = cine(run, 0)
    axes = range(_motion_of(run).displacement.shape[1])
    edges = ndimage.gaussian_gradient_magnitude(anatomy.voxels, 1.0, axes=axes)
    noise = run.estimate.calibration.series[0].noise * run.scans.scales[0]
    spread = np.sqrt(ndimage.gaussian_filter(edges**2, 1.0, axes=axes))
    depth = max(tag.depth for model in run.estimate.calibration.series for tag in model.tags)
    hidden = INVERSION_ERROR * max(depth - 0.5, 0) * anatomy.voxels
    return Volume(np.sqrt(noise**2 + spread**2 + hidden**2).astype(np.float32), anatomy.grid)
