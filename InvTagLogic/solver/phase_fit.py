"""One frame of slices against the model, by the local phase of the tags alone.

Intensity cannot be trusted in a slice of a heart: blood loses its tags at once, and tissue passes through the plane.
So each place counts by how clearly it still shows tags, and a place that shows none drags nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..physics.forward import FrameOperator
from ..physics.matrices import gaussian_matrix
from ..physics.resampling import Resampler, between, splines
from ..physics.separable import Separable, as_tensor
from ..physics.tags import Fading
from .coarse_fit import CoarseFit, Evidence
from .fading_fit import FadingFit, FadingProblem, search_fading
from .run import Run

import os

WINDOW_PERIODS = float(os.environ.get("WP", 0.35))
CHANCE_CLARITY = float(os.environ.get("CH", 0.4))
"""Tag energy over all other fine detail, as noise and edges reach it."""
MOST_CLARITY = float(os.environ.get("MC", 3))
OUTLIER_RAD = float(os.environ.get("OR", 1.0))
LEAST_CONTRAST = 0.15


class PhaseFit(CoarseFit):
    def __init__(self, run: Run, frame: int) -> None:
        super().__init__(run, frame)
        model, normal = self.coarse.model, np.array(run.estimate.calibration.unmeasured_lps)
        self._windows, self._to_samples = [], [Resampler(model.nodes, v.samples, run.device) for v in model.views]
        self._details: list[Tensor] = []
        for view in model.views:
            grid = view.samples
            sigmas = WINDOW_PERIODS * view.model.tags[0].spacing_mm / grid.spacing_mm * (abs(normal @ grid.axes) < 0.5)
            matrices = [
                gaussian_matrix(np.arange(n, dtype=float), n, s) for n, s in zip(grid.shape, sigmas, strict=True)
            ]
            self._windows.append(Separable(matrices, run.device))
            # A median over one period takes the tags away and keeps the edges, which would otherwise pass for tags.
            scan, sides = (
                self.scans[len(self._details)],
                2 * np.rint(float(os.environ.get("MED", 0.5)) * sigmas / WINDOW_PERIODS).astype(int) + 1,
            )
            self._details.append(scan - as_tensor(ndimage.median_filter(scan.cpu().numpy(), sides), run.device))
        self._slopes = [splines(model.nodes, model.nodes, run.device, axis) for axis in range(3)]

    def _phases(self, operator: FrameOperator, origins_mm: Tensor, s: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each tag of a series: its angle on the nodes, the scan's lead over it, and how clearly it shows."""
        view, window = self.coarse.model.views[s], self._windows[s]
        tissue = operator.warped(self.coarse.anatomy, self.coarse.knots)[s]
        both = torch.stack([self.scans[s], view.blur(operator.modulations[s] * tissue)])
        detail = torch.stack([self._details[s], both[1] - window(both[1])])
        found = []
        for tag in view.model.tags:
            angle = tag.angle(origins_mm)
            on_samples = self._to_samples[s](angle[None])[0]
            # The magnitude of a deep tag shows at twice its frequency.
            waves = [
                window(torch.stack([detail * (h * on_samples).cos(), detail * (h * on_samples).sin()])) for h in (1, 2)
            ]
            harmonic = 1 + int(waves[1][:, 1].square().sum() > 2 * waves[0][:, 1].square().sum())
            (scan_cos, model_cos), (scan_sin, model_sin) = waves[harmonic - 1]
            # The model's own local phase would bring the errors of one frame's anatomy; its sign is all that is needed.
            sign = model_cos.sum().sign()
            lead = torch.atan2(-scan_sin * sign, scan_cos * sign)
            found.append((harmonic * angle, lead, 2 * (scan_cos.square() + scan_sin.square())))
        other = (window(detail[0].square()) - sum(energy for *_, energy in found)).clamp(min=0)
        other = window(other) + (view.model.noise * self.coarse.noise_gains[s]) ** 2 + 1e-5
        for angle, lead, energy in found:
            clarity = energy / other
            yield angle, lead, clarity.clamp(max=MOST_CLARITY) / (1 + (CHANCE_CLARITY / clarity.clamp(min=1e-3)) ** 4)

    def _visible(self, origins_mm: Tensor, fading: Sequence[Fading]) -> FrameOperator:
        return self.operator(origins_mm, [replace(one, contrast=max(one.contrast, LEAST_CONTRAST)) for one in fading])

    def evidence(self, origins_mm: Tensor, fading: Sequence[Fading], fit_fading: FadingFit) -> Evidence:
        coarse, operator, masks = self.coarse, self._visible(origins_mm, fading), self.usable(origins_mm)
        axes, force = as_tensor(coarse.model.nodes.axes, origins_mm.device), torch.zeros_like(origins_mm)
        curvature, improved = force.new_zeros(3, *force.shape), []
        for s, tissue in enumerate(operator.warped(coarse.anatomy, coarse.knots)):
            tagged = masks[s].float()
            for angle, lead, clarity in self._phases(operator, origins_mm, s):
                weight = masks[s] * clarity / (1 + (lead / OUTLIER_RAD).square())
                total, pull = coarse.pools[s](torch.stack([weight, weight * lead])) / coarse.correlations[s]
                slope = torch.tensordot(axes, torch.stack([along(angle) for along in self._slopes]), 1)
                curvature += slope[:, None] * slope * total
                force += slope * pull
                tagged *= weight.sqrt()
            improved.append(
                search_fading(FadingProblem(operator, s, operator.pattern(s), tissue, self.scans[s], tagged), fading[s])
            )
        return Evidence(curvature, force, improved, [0.0] * len(improved))
