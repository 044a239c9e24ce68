"""The paper's steps on the first frame, given the true anatomy or one that is wrong in a known way."""

import json

import numpy as np
import pytest
import torch
from scipy import ndimage

from InvTagLogic import load_study
from InvTagLogic.evaluation.simulator.case import simulate_case
from InvTagLogic.evaluation.simulator.settings import CaseSettings
from InvTagLogic.io.volumes import read_volume
from InvTagLogic.solver.estimate import Estimate, Update
from InvTagLogic.solver.paper import first_frame
from InvTagLogic.solver.paper.losses import FirstFrameLoss, TagLoss
from InvTagLogic.solver.presets import PRESETS
from InvTagLogic.solver.run import Run
from InvTagLogic.solver.scans import Scans

CPU = torch.device("cpu")
SIGMAS_MM = np.array([0.4, 1.0, 3.0])


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "case"
    simulate_case(folder, CaseSettings(size=(32, 32, 32), frames=2, tag_mm=7, motion=1, noise=0.005, seed=1))
    return folder


def started(case):
    preset = PRESETS["paper"].with_settings({"pad": False, "population": 15, "tolerance": 0.003})
    run = Run(Scans(load_study(case / "tagged"), CPU), preset, None, 0, 7.0, Estimate(CPU))
    run.estimate.apply(first_frame.start(run, 0), 0)
    return run


def with_anatomy(case, blur_mm):
    """The true tags and blur, and the true anatomy under a blur of its own."""
    run, facts = started(case), json.loads((case / "truth/parameters.json").read_text())
    anatomy = ndimage.gaussian_filter(read_volume(case / "truth/cine_00.nrrd").voxels, blur_mm, mode="nearest")
    alpha = [0.75, facts["tag_spacing_mm"], facts["tag_phase_at_grid_origin"]["i"], 0.25]
    run.estimate.apply(FirstFrameLoss(run.scans, run.estimate).update(SIGMAS_MM, alpha), 0)
    run.estimate.apply(Update(anatomy=anatomy / run.scans.scales[0]), 0)
    return run


def test_the_first_tags_lie_within_their_bounds(case):
    run = started(case)
    run.estimate.apply(first_frame.fit_tags(run, 0), 0)
    amplitude, _, _, offset = FirstFrameLoss(run.scans, run.estimate).shared.alpha
    assert 0.5 < amplitude < 0.9 and amplitude / (amplitude + offset) == pytest.approx(0.75, abs=0.08)


def test_the_tags_quadratic_form_is_the_forward_models_loss(case):
    run = with_anatomy(case, 0)
    loss = FirstFrameLoss(run.scans, run.estimate)
    for alpha in ([0.6, 7.3, 1.0, 0.4], [0.9, 6.6, -2.0, 0.1]):
        assert TagLoss(loss)(alpha) == pytest.approx(loss(SIGMAS_MM, alpha), rel=1e-3)


def test_the_blur_is_found_though_the_anatomy_holds_some_of_it(case):
    """With that anatomy fixed, the variances would fall short by its own: 1, along the tags, would be 0.6."""
    run = with_anatomy(case, 0.8)
    run.estimate.apply(first_frame.fit_psf(run, 0), 0)
    assert FirstFrameLoss(run.scans, run.estimate).shared.gamma == pytest.approx(SIGMAS_MM, abs=0.15)
