"""½ Σ w (g - A a)² for one frame, on low-passed scans, with its Gauss-Newton terms for the motion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...motion.alignment import SMOOTHING_PERIODS
from ...physics.forward import ForwardModel, FrameOperator, SeriesModel
from ...physics.matrices import sinc_matrix
from ...physics.resampling import between, splines, voxel_means, window
from ...physics.separable import as_tensor
from ...physics.slabs import side_by_side
from ...physics.tags import Fading
from ..estimate import Estimate
from ..scans import Scans
from .fading import FadingFit, FadingProblem
from .settings import TrackingSettings

PAIRS = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
UNPACKED = [0, 3, 4, 3, 1, 5, 4, 5, 2]
LEAST_RESIDUAL = 4e-4
"""The low-passed model's own error."""
SAMPLES_PER_PERIOD = 4
RICIAN_VARIANCES = 1.2
"""A magnitude's mean is about sqrt(m² + this σ²): the factor is π / 2 with no signal, and 1 with much."""
TISSUE_SHARE = 0.25
"""Of the brightest nodes' signal. The residual of darker ones is not typical."""
DARK = 0.03
"""A weaker signal shows no gain."""
OUTLIER_RATIO = 1.5
"""Where the residual's variance is over so many times the typical, as in blood, the scans count for less."""


class LowPassModel:
    """The forward model at about 2 mm, for the present anatomy."""

    def __init__(self, estimate: Estimate, coarse_mm: float) -> None:
        known, device, anatomy = estimate.calibration, estimate.device, estimate.anatomy
        assert anatomy is not None
        finest_mm = min(tag.spacing_mm for series in known.series for tag in series.tags)
        pitch_mm = float(np.clip(finest_mm / SAMPLES_PER_PERIOD, known.region.spacing_mm.min(), coarse_mm))
        self.model = ForwardModel(known.series, known.region, known.nodes, device, pitch_mm)
        ratio = pitch_mm / known.region.spacing_mm
        low_pass = between(known.region, known.region, lambda at, n, a: sinc_matrix(at, n, ratio[a]), device)
        self.anatomy = low_pass(anatomy)
        self.knots = self.model.knots(self.anatomy)
        views = self.model.views
        self.slopes = [[view.blur @ splines(view.grid, view.grid, device, axis) for axis in range(3)] for view in views]
        self.pools = [voxel_means(known.nodes, view.samples, device).H for view in views]
        self.noise_gains, self.correlations = [], []
        for view in views:
            assert view.reduce is not None
            gain = float(np.prod([np.median(np.square(matrix).sum(1)) for matrix in view.reduce.matrices]))
            self.noise_gains.append(gain**0.5)
            # Low-passed samples share their noise; this many count as one.
            self.correlations.append(max(1.0, np.prod([m.shape[0] / m.shape[1] for m in view.reduce.matrices]) / gain))
        self.tag_band_shares = [_tag_band_share(view.model, pitch_mm) for view in views]
        self._fine = estimate.model
        self._latest: dict[int, list[tuple[Tensor, Tensor]]] = {}

    def scans(self, scans: Scans, frame: int) -> list[tuple[Tensor, Tensor]]:
        """Each series low-passed, and where enough of it was measured. Tracking asks for a frame several times."""
        latest = self._latest
        if frame not in latest:
            read = list(side_by_side(partial(self._reduced, scans, frame), range(len(scans.series)), scans.device))
            self._latest = latest = {n: one for n, one in latest.items() if abs(n - frame) == 1} | {frame: read}
        return latest[frame]

    def _reduced(self, scans: Scans, frame: int, s: int) -> tuple[Tensor, Tensor]:
        reduce = self.model.views[s].reduce
        assert reduce is not None
        reduced = scans.read_reduced(self._fine, frame, s, reduce)
        if not reduced.sum().isnan():
            return reduced, reduced.new_ones((), dtype=torch.bool)
        scan = scans.read_within(self._fine, frame, s)
        share = reduce(scan.isfinite().float())
        return reduce(scan.nan_to_num_()) / share.clamp(min=0.5), share > 0.8


def _tag_band_share(series: SeriesModel, pitch_mm: float) -> float:
    """The residual's power at the tags' frequency, as a share of that at zero.

    Voxels that are long both ways average the anatomy's errors out. What is left is white, and the low-pass weakens
    it as it does the tags. Finer voxels share those errors, which lie in the tags' band.
    """
    if np.count_nonzero(series.grid.spacing_mm < 1.5 * pitch_mm) != 1:
        return 1.0
    return float(np.exp(-((np.pi * pitch_mm / max(tag.spacing_mm for tag in series.tags)) ** 2)))


@dataclass(frozen=True, eq=False)
class Evidence:
    """Near the present φ, moving the tissue at each node by δ costs δᵀ curvature δ / 2 - force · δ."""

    curvature: Tensor
    force: Tensor
    fading: list[Fading]
    residuals: list[float]
    """For each series, the RMS residual in tissue."""


class IntensityTerm:
    def __init__(self, scans: Scans, estimate: Estimate, settings: TrackingSettings, frame: int) -> None:
        self._estimate, self._inflation = estimate, settings.noise_inflation
        self.coarse = estimate.kept(LowPassModel, settings.coarse_mm)
        reduced = self.coarse.scans(scans, frame)
        self.scans, self._measured = [scan for scan, _ in reduced], [measured for _, measured in reduced]

    def operator(self, origins_mm: Tensor | None, fading: Sequence[Fading]) -> FrameOperator:
        return self.coarse.model.frame(origins_mm, fading, self.coarse.anatomy)

    def usable(self, origins_mm: Tensor | None) -> list[Tensor]:
        return [a & b for a, b in zip(self.coarse.model.explicable(origins_mm), self._measured, strict=True)]

    def take_fine_residual(self, origins_mm: Tensor | None, fading: Sequence[Fading]) -> None:
        """Change the scans by what low-passing gets wrong in the model, so that the residual is the full model's."""
        estimate = self._estimate
        assert estimate.anatomy is not None
        views, blurs = self.coarse.model.views, []
        is_linear = [not (view.model.rician or view.model.magnitude_last) for view in views]
        for view, own, linear in zip(views, estimate.model.views, is_linear, strict=True):
            assert view.reduce is not None
            blurs.append(view.reduce @ own.blur if linear else own.blur)
        operator = estimate.model.frame(origins_mm, fading, estimate.anatomy)
        coarse = self.operator(origins_mm, fading)(self.coarse.anatomy, self.coarse.knots)
        for s, predicted in enumerate(operator.through(blurs, estimate.anatomy, estimate.knots)):
            model, reduce = views[s].model, views[s].reduce
            if reduce is not None and not is_linear[s]:
                floor = model.noise * model.rician
                predicted = reduce(predicted.square_().add_(RICIAN_VARIANCES * floor**2).sqrt_())
            self.scans[s] = coarse[s].sub_(predicted).add_(self.scans[s])

    def remove_shading(self, origins_mm: Tensor | None, fading: Sequence[Fading]) -> None:
        """Divide the scans by the smooth gain that the model lacks: the coil stays put while the anatomy moves."""
        predictions = self.operator(origins_mm, fading)(self.coarse.anatomy, self.coarse.knots)
        parts = zip(self.coarse.model.views, predictions, self.usable(origins_mm), strict=True)
        for s, (view, predicted, mask) in enumerate(parts):
            sigma_mm = SMOOTHING_PERIODS * max(tag.spacing_mm for tag in view.model.tags)
            smooth, weight = window(sigma_mm / view.samples.spacing_mm, predicted), predicted * mask
            excess = smooth(weight * (self.scans[s] - predicted)) / (smooth(weight * predicted) + DARK**2)
            self.scans[s] = self.scans[s] / (1 + excess.clamp_(min=-0.5))

    def mismatch(self, origins_mm: Tensor | None, fading: Sequence[Fading]) -> float:
        """The share of the scans' energy that a motion leaves unexplained."""
        predictions = self.operator(origins_mm, fading)(self.coarse.anatomy, self.coarse.knots)
        left = total = 0.0
        for scan, predicted, mask in zip(self.scans, predictions, self.usable(origins_mm), strict=True):
            kept = mask.view(torch.uint8).float()
            left += float((scan - predicted).mul_(kept).square_().sum())
            total += float(kept.mul_(scan).square_().sum())
        return left / max(total, 1e-12)

    def evidence(self, origins_mm: Tensor, fading: Sequence[Fading], fit_fading: FadingFit) -> Evidence:
        operator, masks = self.operator(origins_mm, fading), self.usable(origins_mm)
        tissues = operator.warped(self.coarse.anatomy, self.coarse.knots)

        def of_series(s: int) -> Evidence:
            kept = masks[s].view(torch.uint8).float()
            problem = FadingProblem(operator, s, operator.pattern(s), tissues[s], self.scans[s], kept)
            return self._evidence_of(problem, fit_fading(problem, fading[s]))

        parts = list(side_by_side(of_series, range(len(masks)), origins_mm.device))
        return Evidence(
            torch.stack([part.curvature for part in parts]).sum(0),
            torch.stack([part.force for part in parts]).sum(0),
            [part.fading[0] for part in parts],
            [part.residuals[0] for part in parts],
        )

    def _whitened(self, s: int, image: Tensor, mask: Tensor) -> Tensor:
        """The part of a residual, or of its slope, that is to count. In a volume that is all of it."""
        return image

    def _evidence_of(self, problem: FadingProblem, fading: Fading) -> Evidence:
        coarse, s, mask = self.coarse, problem.series, problem.mask
        view, signal = coarse.model.views[s], problem.signal(fading)
        predicted = view.blur(signal)
        error = self._whitened(s, (self.scans[s] - predicted).mul_(mask), mask)
        slopes = [self._whitened(s, slope(signal).mul_(mask), mask) for slope in coarse.slopes[s]]
        factors = [*((slopes[a], slopes[b]) for a, b in PAIRS), *((slope, error) for slope in slopes)]
        factors += [(error, error), (predicted, mask), (mask, mask)]
        products = error.new_empty(len(factors), *error.shape)
        for out, (a, b) in zip(products, factors, strict=True):
            torch.mul(a, b, out=out)
        pooled = coarse.pools[s](products)
        energy, brightness, count = pooled[9:]
        local = energy / count.clamp(min=1e-3)
        in_tissue = local[brightness > TISSUE_SHARE * brightness.flatten().quantile(0.95)]
        typical = in_tissue.median().clamp(min=LEAST_RESIDUAL**2) if len(in_tissue) else local.new_ones(())
        inflation = coarse.correlations[s] * coarse.tag_band_shares[s] * self._inflation
        weight = 1 / (torch.maximum(local / OUTLIER_RATIO, typical) * inflation)
        axes = as_tensor(view.grid.axes, error.device)
        curvature = torch.einsum("ab,bc...,dc->ad...", axes, pooled[UNPACKED].unflatten(0, (3, 3)) * weight, axes)
        return Evidence(curvature, torch.tensordot(axes, pooled[6:9] * weight, 1), [fading], [float(typical.sqrt())])
