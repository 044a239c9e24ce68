"""g - A a in each frame and series, pooled onto the motion's nodes, for the quality checks."""

from __future__ import annotations

from functools import partial

import torch
from numpy.linalg import norm
from torch import Tensor

from ...core.geometry import Volume
from ...core.misfit import Misfit
from ...physics.slabs import side_by_side
from ...physics.tags import Fading
from ..run import Run
from ..tracking.intensity import IntensityTerm, LowPassModel

CLEARLY_FITTED = 0.05
"""A residual of this share of the signal raises no check, whichever model it is measured with."""
LEAST_COVER = 0.2
"""A node with a smaller share of usable samples has no figures."""


def model_misfits(run: Run) -> list[list[Misfit]]:
    run.estimate.kept(LowPassModel, run.preset.coarse_mm)  # once, before the threads ask for it
    return list(side_by_side(partial(misfit_of, run), range(run.scans.frame_count), run.device))


def misfit_of(run: Run, frame: int) -> list[Misfit]:
    fit = IntensityTerm(run.scans, run.estimate, run.preset, frame)
    origins_mm, fading = run.estimate.origins_mm(frame), run.estimate.frames[frame].fading
    if not run.preset.fine_checks:
        misfits = _misfits(fit, origins_mm, fading)
        if all(norm(one.residual.voxels) < CLEARLY_FITTED * norm(one.signal.voxels) for one in misfits):
            return misfits
    fit.take_fine_residual(origins_mm, fading)
    return _misfits(fit, origins_mm, fading)


def _misfits(fit: IntensityTerm, origins_mm: Tensor | None, fading: list[Fading]) -> list[Misfit]:
    coarse, operator = fit.coarse, fit.operator(origins_mm, fading)
    tissues, masks, misfits = operator.warped(coarse.anatomy, coarse.knots), fit.usable(origins_mm), []
    for s, view in enumerate(coarse.model.views):
        modulation, mask = operator.modulations[s], masks[s]
        predicted = view.blur(modulation * tissues[s])
        tags = predicted - view.blur(tissues[s]) * modulation.mean()
        error = fit.scans[s] - predicted
        pooled = coarse.pools[s](torch.stack([error.square(), predicted, tags.square(), torch.ones_like(error)]) * mask)
        enough = pooled[3] > LEAST_COVER * pooled[3].max()
        residual, signal, tag_signal = (pooled[:3] / pooled[3].clamp(min=1e-6) * enough).clamp(min=0).cpu().numpy()
        volumes = [Volume(voxels, coarse.model.nodes) for voxels in (residual**0.5, signal, tag_signal**0.5)]
        misfits.append(Misfit(volumes[0], volumes[1], volumes[2], view.model.noise * coarse.noise_gains[s]))
    return misfits
