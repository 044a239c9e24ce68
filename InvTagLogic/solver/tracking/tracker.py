"""Gauss-Newton on one frame's motion, in turn with its fading, for any data term; and the error that it leaves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...core.geometry import Volume
from ...motion.model import Iterate, MotionModel
from ...physics.separable import as_tensor
from ...physics.tags import Fading
from ..estimate import Calibration, Estimate, FrameMotion, TrackerState
from ..presets import Preset
from .fading import FadingFit
from .intensity import IntensityTerm

FIRST_MOTION_MM = 1.0
"""The RMS motion that the prior allows before any frame has shown it."""
MOTION_SCALE = 1.45
"""The posterior's approximation is too sure of itself by this factor, as measured on simulated crops of 96 mm."""
LEAST_MOTION_ERROR_MM = 0.01
INFORMATION_SIGMA_NODES = 0.8
"""A node's neighbours tell of it too."""


@dataclass(frozen=True)
class Effort:
    steps: int
    settled_mm: float
    """A fit ends early once a step moves the tissue by less than this."""
    fit_fading: FadingFit


def motion_model_of(estimate: Estimate, squarings: int) -> MotionModel:
    known = estimate.calibration
    unmeasured = np.array(known.unmeasured_lps or np.zeros(3))
    return MotionModel(known.nodes, squarings, unmeasured, estimate.device, voxel_mm(known))


def voxel_mm(known: Calibration) -> float:
    """The middle side of the scans' voxels. Along the longest alone, another series makes up for it."""
    return float(np.median([np.median(series.grid.spacing_mm) for series in known.series]))


class Tracker:
    def __init__(self, estimate: Estimate, settings: Preset, seed: int, report: Callable[[float], None]) -> None:
        self._estimate, self._cg_steps, self._seed, self._report = estimate, settings.network_steps, seed, report
        self.model = estimate.kept(motion_model_of, settings.squarings)

    def stored(self, frame: int) -> Iterate:
        model, motion = self.model, self._estimate.frames[frame]
        if frame == 0:
            return Iterate(model.network.initial_weights(self._seed), np.eye(4), model.prior.broad(FIRST_MOTION_MM))
        state = motion.memory
        return Iterate(as_tensor(state["weights"], self._estimate.device), motion.rigid, state["spectrum"])

    def predictions(self, frame: int) -> list[Iterate]:
        """The motion stays, goes on or turns back."""
        latest = self.stored(frame - 1)
        if frame == 1:
            return [latest]
        earlier = self.stored(frame - 2)
        weights = self.model.network.extrapolate(latest.weights, earlier.weights, 1)
        rigid = latest.rigid @ np.linalg.inv(earlier.rigid) @ latest.rigid
        return [latest, Iterate(weights, rigid, latest.spectrum), earlier]

    def fitted(self, term: IntensityTerm, iterate: Iterate, fading: list[Fading], effort: Effort) -> FrameMotion:
        model = self.model
        for number in range(effort.steps):
            halfway = model.halfway(iterate)
            evidence = term.evidence(model.origins_mm(iterate, halfway), fading, effort.fit_fading)
            iterate, moved_mm = model.improved(iterate, halfway, evidence.curvature, evidence.force, self._cg_steps)
            fading = evidence.fading
            self._report((number + 1) / effort.steps)
            if moved_mm < effort.settled_mm:
                break
        noises = np.array([view.model.noise for view in term.coarse.model.views]) * term.coarse.noise_gains
        model_error = np.sqrt((np.square(evidence.residuals) - noises**2).clip(0) * term.coarse.correlations)
        information = (evidence.curvature.diagonal().sum(-1) / 3).cpu().numpy()
        state = TrackerState(weights=iterate.weights.cpu().numpy(), spectrum=iterate.spectrum, information=information)
        state["curvature"] = evidence.curvature.cpu().numpy()
        return FrameMotion(model.origins_mm(iterate).cpu().numpy(), iterate.rigid, fading, model_error, state)


def motion_uncertainty(estimate: Estimate, squarings: int, frame: int) -> Volume:
    """The posterior's RMS error in mm, at the frame's own positions. The reference frame has none.

    It is taken along each principal direction of the curvature: at an edge, the scans hold only the motion across it.
    """
    nodes, state = estimate.calibration.nodes, estimate.frames[frame].memory
    if frame == 0:
        return Volume(np.zeros(nodes.shape, np.float32), nodes)
    curvature = ndimage.gaussian_filter(state["curvature"], (0, 0, *[INFORMATION_SIGMA_NODES] * 3), mode="nearest")
    measured = 3 if estimate.calibration.unmeasured_lps is None else 2
    principal = np.linalg.eigvalsh(np.moveaxis(curvature, (0, 1), (-2, -1)))[..., -measured:].clip(0)
    prior = estimate.kept(motion_model_of, squarings).prior
    error = prior.error_mm(state["spectrum"], as_tensor(principal, estimate.device)).square().mean(-1).sqrt()
    return Volume(np.hypot(MOTION_SCALE * error.cpu().numpy(), LEAST_MOTION_ERROR_MM), nodes)
