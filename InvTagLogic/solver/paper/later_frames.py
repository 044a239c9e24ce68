"""Lines 11 to 17 of Algorithm 1: each later frame's fading and motion, with anatomy, tags and PSF frozen."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ...motion.coordinate_network import CoordinateNetwork
from ...motion.flow import Flow
from ...moved import released_names
from ...physics.forward import FrameOperator
from ...physics.separable import as_tensor
from ...physics.tags import Fading
from ..estimate import Estimate, FrameMotion, Update
from ..run import Run
from ..scans import Scans
from .parameters import FADING_BOUNDS, evolution_of

__getattr__ = released_names(__name__)


class LaterFrameLoss:
    """L_rec of one frame, starting from what is known of it or else of the frame before."""

    def __init__(self, scans: Scans, estimate: Estimate, frame: int) -> None:
        assert estimate.anatomy is not None
        self.known: FrameMotion = estimate.frames.get(frame, estimate.frames[frame - 1])
        self.model, self._anatomy = estimate.model, estimate.anatomy
        self._knots, self.origins_mm = estimate.knots, as_tensor(self.known.origins_mm, scans.device)
        read = [scans.read_within(self.model, frame, s) for s in range(len(self.model.views))]
        self._masks = [a & b.isfinite() for a, b in zip(self.model.explicable(self.origins_mm), read, strict=True)]
        self._scans = [scan.nan_to_num() for scan in read]

    def moved(self, origins_mm: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The warped anatomy and the warped tags, for each series."""
        operator: FrameOperator = self.model.frame(origins_mm)
        return operator.warped(self._anatomy, self._knots), [operator.pattern(s) for s in range(len(self._scans))]

    def __call__(self, moved: tuple[list[Tensor], list[Tensor]], beta: Tensor) -> Tensor:
        total = beta.new_zeros(())
        for view, tissue, pattern, scan, mask in zip(self.model.views, *moved, self._scans, self._masks, strict=True):
            signal = torch.addcmul(beta[1] * view.model.gain, pattern, beta[0] * view.model.gain).abs() * tissue
            total = total + ((view.blur(signal) - scan) * mask).square().sum()
        return total

    @property
    def beta(self) -> list[float]:
        return [self.known.fading[0].contrast, self.known.fading[0].recovered]

    def fading(self, beta: np.ndarray) -> list[Fading]:
        return [Fading(float(beta[0]), float(beta[1]))] * len(self._scans)


def fit_fading(run: Run, frame: int) -> Update:
    loss = LaterFrameLoss(run.scans, run.estimate, frame)
    if not run.preset.estimate_fading or run.preset.joint_adam:
        return Update(motion=loss.known)
    moved, evolution = loss.moved(loss.origins_mm), evolution_of(run.preset, run.seed)
    beta = evolution.minimise(lambda trial: float(loss(moved, as_tensor(trial, run.device))), FADING_BOUNDS, loss.beta)
    return Update(motion=replace(loss.known, fading=loss.fading(beta)))


@torch.enable_grad()
def fit_motion(run: Run, frame: int) -> Update:
    loss, preset = LaterFrameLoss(run.scans, run.estimate, frame), run.preset
    network = CoordinateNetwork(loss.model.nodes, preset.network_layers, preset.network_width, run.seed, run.device)
    if "weights" in loss.known.memory:
        vector_to_parameters(as_tensor(loss.known.memory["weights"], run.device).clone(), network.parameters())
    flow = Flow(loss.model.nodes, preset.squarings, run.device, refinement=1)
    beta = torch.tensor(loss.beta, device=run.device, requires_grad=preset.joint_adam and preset.estimate_fading)
    optimiser = torch.optim.Adam([*network.parameters(), beta], preset.learning_rate)
    for step in range(preset.adam_steps):
        optimiser.zero_grad()
        loss(loss.moved(flow.rest_mm + flow(network())), beta).backward()
        optimiser.step()
        run.report((step + 1) / preset.adam_steps)
    origins_mm, weights = (
        x.detach().cpu().numpy() for x in (flow.rest_mm + flow(network()), parameters_to_vector(network.parameters()))
    )
    fading = loss.fading(beta.detach().cpu().numpy())
    return Update(motion=replace(loss.known, origins_mm=origins_mm, fading=fading, memory={"weights": weights}))
