"""Lines 11 to 17 of Algorithm 1: each later frame's fading and motion, with anatomy, tags and PSF frozen."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ...devices import fast_precision
from ...motion.coordinate_network import CoordinateNetwork
from ...motion.flow import Flow
from ...moved import released_names
from ...physics.forward import FrameOperator
from ...physics.resampling import voxel_means
from ...physics.separable import as_tensor
from ...physics.tags import Fading
from ..estimate import Estimate, FrameMotion, Update
from ..run import Run
from ..scans import Scans
from .parameters import FADING_BOUNDS, evolution_of

__getattr__ = released_names(__name__)

MOST_STEPS_PER_GRADIENT, LEAST_GRADIENTS = 25, 20
"""Adam moves the tissue very little in one step, so L_rec's own gradient is renewed only every so many."""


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

    def curvatures(self) -> tuple[Tensor, Tensor]:
        """Bounds on L_rec's second derivatives: by the motion at each node, and by β."""
        operator = self.model.frame(self.origins_mm, self.known.fading)
        by_motion, by_beta = [], []
        tissues = operator.warped(self._anatomy, self._knots)
        for view, tissue, modulation in zip(self.model.views, tissues, operator.modulations, strict=True):
            predicted = view.blur(modulation * tissue)
            slopes = torch.stack(torch.gradient(predicted, spacing=view.samples.spacing_mm.tolist()))
            by_motion.append(voxel_means(self.model.nodes, view.samples, predicted.device).H(slopes.square().sum(0)))
            by_beta.append(2 * view.blur(view.model.gain * tissue).square().sum())
        return 2 * torch.stack(by_motion).sum(0), 2 * torch.stack(by_beta).sum()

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
    beta, fits_beta = torch.tensor(loss.beta, device=run.device), preset.joint_adam and preset.estimate_fading
    optimiser = torch.optim.Adam([*network.parameters(), beta], preset.learning_rate)
    (by_motion, by_beta), precision = loss.curvatures(), fast_precision(run.device)
    interval = min(MOST_STEPS_PER_GRADIENT, math.ceil(preset.adam_steps / LEAST_GRADIENTS))
    for step in range(preset.adam_steps):
        optimiser.zero_grad()
        velocity = network(precision)
        if step % interval == 0:
            anchors = [x.detach().clone().requires_grad_() for x in (velocity, beta)]
            gradients = torch.autograd.grad(loss(loss.moved(flow.rest_mm + flow(anchors[0])), anchors[1]), anchors)
            run.report(step / preset.adam_steps)
        # In between it is that of a quadratic bound, which has the same fixed points.
        velocity.backward(gradients[0] + by_motion * (velocity - anchors[0]).detach())
        if fits_beta:
            beta.grad = gradients[1] + by_beta * (beta - anchors[1].detach())
        optimiser.step()
    origins_mm, weights = (
        x.detach().cpu().numpy() for x in (flow.rest_mm + flow(network()), parameters_to_vector(network.parameters()))
    )
    fading = loss.fading(beta.detach().cpu().numpy())
    return Update(motion=replace(loss.known, origins_mm=origins_mm, fading=fading, memory={"weights": weights}))
