"""Lines 3 to 10 of Algorithm 1: the start, and the PSF, tags and anatomy of the first frame."""

from __future__ import annotations

import numpy as np
import torch

from ...core.errors import InputError
from ...core.geometry import Grid
from ...moved import released_names
from ...optim.evolution import Bounds
from ...physics.blur import Psf
from ...physics.forward import ForwardModel, SeriesModel
from ...physics.noise import rough_noise
from ...physics.tags import Tag
from ..anatomy.dps import DpsSampler
from ..anatomy.steps import low_pass_mean, sampled
from ..estimate import Calibration, Update
from ..presets import PAPER_SHAPE
from ..run import Run
from ..scans import shared_region
from ..tags.steps import tagged_series, unmeasured_direction
from .losses import FirstFrameLoss, PsfLoss, TagLoss
from .parameters import PSF_BOUNDS_MM, evolution_of, tag_bounds
from .settings import PaperSettings

__getattr__ = released_names(__name__)

MEAN_TAG = 0.5
"""Of a tag in the middle of its bounds. From the paper's 1, the anatomy starts too dark for any tag within them."""


def start(run: Run, frame: int) -> Update:
    """No blur, a constant tag, and the low-passed mean of the scans. The spectrum gives what the paper is told."""
    found = [tagged_series(run.scans, run.tag_spacing_hint_mm, run.seed, s) for s in range(len(run.scans.series))]
    if unmeasured_direction(run.scans, found) is not None or any(len(model.tags) > 1 for model in found):
        raise InputError(
            "The paper's method needs three series with line tags in three directions. Use --preset standard."
        )
    nominal_mm = run.tag_spacing_hint_mm or float(np.mean([model.tags[0].spacing_mm for model in found]))
    series = []
    for s, model in enumerate(found):
        along = model.tags[0].direction_lps @ model.grid.axes
        tag = Tag(model.grid.axes[:, np.abs(along).argmax()], nominal_mm, 0.0, 0.0)
        gain = MEAN_TAG * run.scans.scales[0] / run.scans.scales[s]
        noise = rough_noise(run.scans.read(s, 0).nan_to_num())
        series.append(SeriesModel(model.grid, Psf((0.0, 0.0, 0.0)), (tag,), gain, noise))
    region = shared_region([model.grid for model in series])
    shape = np.array(PAPER_SHAPE if run.preset.pad else np.minimum(PAPER_SHAPE, region.shape))
    region = Grid.from_axes(tuple(shape), region.axes, region.spacing_mm, region.positions((region.shape - shape) // 2))
    nodes = region.covering(run.preset.node_mm, run.preset.node_mm)
    anatomy = low_pass_mean(run.scans, ForwardModel(series, region, nodes, run.device)).cpu().numpy()
    known = Calibration(series, region, nodes, [[] for _ in series])
    return Update(calibration=known, anatomy=anatomy, nominal_mm=np.array(nominal_mm))


def fit_psf(run: Run, frame: int) -> Update:
    if not run.preset.estimate_psf or run.preset.joint_adam:
        return Update()
    loss, evolution = FirstFrameLoss(run.scans, run.estimate), evolution_of(run.preset, run.seed)
    return loss.update(evolution.minimise(PsfLoss(loss), PSF_BOUNDS_MM, loss.shared.gamma), np.array(loss.shared.alpha))


def fit_tags(run: Run, frame: int) -> Update:
    loss, evolution = FirstFrameLoss(run.scans, run.estimate), evolution_of(run.preset, run.seed)
    if run.preset.joint_adam:
        return _by_adam(loss, tag_bounds(run.estimate.nominal_mm), run.preset)
    gamma, bounds = np.array(loss.shared.gamma), tag_bounds(run.estimate.nominal_mm)
    return loss.update(gamma, evolution.minimise(TagLoss(loss), bounds, loss.shared.alpha))


def _by_adam(loss: FirstFrameLoss, bounds: Bounds, settings: PaperSettings) -> Update:
    """The ablation: γ and α together by Adam, whose gradient comes from differences."""
    low, high = torch.tensor([*PSF_BOUNDS_MM, *bounds]).T
    values = torch.tensor([*loss.shared.gamma, *loss.shared.alpha]).float().clamp(low, high)
    optimiser = torch.optim.Adam([values], settings.learning_rate)
    for _ in range(settings.adam_steps):
        trials = values.numpy() + 0.01 * np.eye(8, 7, -1)
        base, *nudged = (loss(trial[:3], trial[3:]) for trial in trials)
        values.grad = (torch.tensor(nudged) - base) / 0.01
        optimiser.step()
        values.clamp_(low, high)
    return loss.update(values[:3].numpy(), values[3:].numpy())


def sample_anatomy(run: Run, frame: int) -> Update:
    assert run.estimate.anatomy is not None
    sampler = DpsSampler(run.preset.ddim_steps, run.preset.rho, run.preset.rho_power, eta=1.0)
    return sampled(run, sampler, run.prior, [0], run.estimate.anatomy)
