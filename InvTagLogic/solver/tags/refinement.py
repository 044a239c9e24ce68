"""The step that refines bent tags against the anatomy, some of which a series' own spectrum takes for tag phase."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from ...physics.forward import FrameOperator
from ...physics.resampling import Resampler, positions_of
from ...physics.tags import Tag
from ..anatomy.likelihood import signed_scan
from ..anatomy.steps import first_anatomy
from ..estimate import Estimate, Update
from ..run import Run
from .bend import SmoothFit

ROUNDS = 2
NUDGE_RAD = 0.03
OVERSHOOT = 1.4
"""The anatomy has taken up about a third of each series' error, so the residual shows only the rest."""
LEAST_BEND_MM = 0.12


def refine_tags(run: Run, frame: int) -> Update:
    """Rounds of least squares for the first frame's anatomy, and a Gauss-Newton step for each tag's phase."""
    known = run.estimate.calibration
    if all(tag.bend_mm is None for series in known.series for tag in series.tags):
        return Update()
    trial = replace(run, estimate=Estimate(run.device), report=lambda share: None)
    for _ in range(ROUNDS):
        trial.estimate.apply(Update(calibration=known), 0)
        # What a filter took from the anatomy would stay in the residual, and pass for a bend.
        trial.estimate.apply(first_anatomy(trial, 0, clears_air=False), 0)
        model, anatomy = trial.estimate.model, trial.estimate.anatomy
        assert anatomy is not None
        operator = model.frame()
        parts = enumerate(zip(known.series, operator.warped(anatomy), model.explicable(None), strict=True))
        series = [
            replace(one, tags=tuple(_refined(operator, s, tissue, run.scans.read_within(model, 0, s), usable)))
            for s, (one, tissue, usable) in parts
        ]
        known = replace(known, series=series)
    return Update(calibration=known)


def _refined(operator: FrameOperator, s: int, tissue: Tensor, scan: Tensor, usable: Tensor) -> Iterator[Tag]:
    view, mask = operator.model.views[s], usable & scan.isfinite()
    predicted = view.blur(operator.modulations[s] * tissue)
    error = (signed_scan(view.model, scan.nan_to_num(), predicted) - predicted) * mask
    lattice = view.samples.covering(view.samples.spacing_mm.clip(5.0))
    pool, fit = Resampler(lattice, view.samples, scan.device, linear=True).H, SmoothFit(lattice, fine=True)
    for tag in view.model.tags:
        if tag.bend_mm is None:
            yield tag  # before the blur is known, its error would pass for a bend
            continue
        nudged = [replace(one, phase_rad=one.phase_rad + NUDGE_RAD * (one is tag)) for one in view.model.tags]
        modulation = operator.modulation(s, operator.pattern(s, nudged), None, operator.fading[s])
        slope = (view.blur(modulation * tissue) - predicted) * mask / NUDGE_RAD
        weight, force = (pool((slope * other)[None])[0].cpu().numpy() for other in (slope, error))
        angle = tag.angle(positions_of(lattice, scan.device)).cpu().numpy()
        angle += OVERSHOOT * force / weight.clip(1e-4 * weight.max())
        found = fit.tag(angle, weight, LEAST_BEND_MM)
        yield replace(found, depth=tag.depth, order=tag.order)
