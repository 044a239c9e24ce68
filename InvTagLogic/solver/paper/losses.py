"""L_rec of the first frame, for the trials of γ and α that lines 5 and 6 of Algorithm 1 make."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...physics.forward import ForwardModel, SeriesModel, SeriesView
from ...physics.resampling import window
from ...physics.separable import Separable, as_tensor
from ..estimate import Estimate, Update
from ..scans import Scans
from .parameters import SharedParameters

SHARPENING_MM = 2.0
"""The middle of the bounds on γ."""
SAMPLES_PER_SIDE = 32
"""So many of a scan's samples along each axis, evenly spread, fix three sigmas well."""


class FirstFrameLoss:
    """For γ and α together."""

    def __init__(self, scans: Scans, estimate: Estimate) -> None:
        assert estimate.anatomy is not None
        self.shared, self._estimate = SharedParameters(scans, estimate.calibration.series), estimate
        self.model, self.anatomy = estimate.model, estimate.anatomy
        self.scans = [scans.read_within(estimate.model, 0, s) for s in range(len(scans.series))]

    def __call__(self, gamma: np.ndarray, alpha: np.ndarray) -> float:
        model = ForwardModel(self.shared.models(gamma, alpha), self.model.region, self.model.nodes, self.model.device)
        pairs = zip(model.frame().each(self.anatomy), self.scans, strict=True)
        return float(torch.stack([predicted.sub_(scan).square_().nansum() for predicted, scan in pairs]).sum())

    def update(self, gamma: np.ndarray, alpha: np.ndarray) -> Update:
        return Update(calibration=replace(self._estimate.calibration, series=self.shared.models(gamma, alpha)))


class PsfLoss:
    """min over c of L_rec(a + Σ c_d (a - G_d a); γ), where G_d blurs along axis d.

    A sample that was drawn under too little blur holds the rest itself, so with a fixed, each loop closes only a third
    of the gap. Letting a sharpen is parameter expansion (Liu, Rubin and Wu, 1998). At the right γ, c is near zero.
    """

    def __init__(self, loss: FirstFrameLoss) -> None:
        self._loss, anatomy = loss, loss.anatomy
        details = [
            anatomy - window(sigmas, anatomy)(anatomy)
            for sigmas in np.diag(SHARPENING_MM / loss.model.region.spacing_mm)
        ]
        self._signals = [signal for _, signal in loss.model.frame().signals(torch.stack([anatomy, *details]))]
        self._taken = [tuple(slice(None, None, max(n // SAMPLES_PER_SIDE, 1)) for n in g.shape) for g in loss.scans]
        scans = [scan[taken] for scan, taken in zip(loss.scans, self._taken, strict=True)]
        self._measured, self._scans = [g.isfinite().float() for g in scans], [g.nan_to_num() for g in scans]

    def __call__(self, gamma: np.ndarray) -> float:
        loss, grams = self._loss, []
        for s, model in enumerate(loss.shared.models(gamma, loss.shared.alpha)):
            view = loss.model.views[s]
            blur = model.psf.operator(view.grid, view.samples, loss.model.device)
            matrices = [matrix[rows] for matrix, rows in zip(blur.matrices, self._taken[s], strict=True)]
            columns = Separable(matrices, blur.device)(self._signals[s])
            columns[0] -= self._scans[s]
            grams.append(_gram(columns.mul_(self._measured[s])))
        gram = torch.stack(grams).sum(0).cpu().numpy().astype(float)
        return float(gram[0, 0] - gram[0, 1:] @ np.linalg.lstsq(gram[1:, 1:], gram[0, 1:], rcond=1e-5)[0])


class TagLoss:
    """L_rec for trials of α. A tag varies along one axis alone, so this is a quadratic form in that one row."""

    def __init__(self, loss: FirstFrameLoss) -> None:
        self._shared, operator = loss.shared, loss.model.frame()
        parts = zip(loss.model.views, operator.warped(loss.anatomy), operator(loss.anatomy), loss.scans, strict=True)
        # What was not measured is taken to be as predicted now, as in expectation-maximisation.
        self._rows = [_Row(view, tissue, scan.where(scan.isfinite(), now)) for view, tissue, now, scan in parts]

    def __call__(self, alpha: np.ndarray) -> float:
        models = self._shared.models(self._shared.gamma, alpha)
        return sum(row.loss(model) for row, model in zip(self._rows, models, strict=True))


class _Row:
    """Σ (g - h * (a m))² = mᵀ Q m - 2 b · m + c, for one series' modulation m along the axis across its tags."""

    def __init__(self, view: SeriesView, tissue: Tensor, scan: Tensor) -> None:
        direction = view.model.tags[0].direction_lps
        axis = int(np.abs(direction @ view.grid.axes).argmax())
        across, size = view.blur.matrices[axis], view.grid.shape[axis]
        others = Separable([np.eye(size) if a == axis else m for a, m in enumerate(view.blur.matrices)], scan.device)
        planes, scans = (x.movedim(axis, 0).flatten(1) for x in (others(tissue), scan))
        self._square = across.T @ across * _gram(planes).cpu().numpy()
        self._linear = (as_tensor(across, scan.device) * (scans @ planes.T)).sum(0).cpu().numpy().astype(float)
        self._constant = float(scans.square().sum())
        self._across_mm = view.grid.positions(np.outer(np.arange(size), np.eye(3)[axis])) @ direction

    def loss(self, model: SeriesModel) -> float:
        tag = model.tags[0]
        cosine = np.cos(2 * np.pi * self._across_mm / tag.spacing_mm + tag.phase_rad)
        row = model.gain * np.abs(tag.depth * cosine + 1 - tag.depth)
        return float((row @ self._square - 2 * self._linear) @ row + self._constant)


def _gram(volumes: Tensor) -> Tensor:
    return volumes.flatten(1) @ volumes.flatten(1).T
