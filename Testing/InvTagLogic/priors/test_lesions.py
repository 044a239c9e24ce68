"""The shipped prior neither erases small lesions nor invents any, on a head that it has never seen."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from InvTagLogic import load_study, reconstruct
from InvTagLogic.core.checkpoints import MemoryCheckpoints
from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.evaluation.metrics import fitted_gain
from InvTagLogic.evaluation.simulator.case import simulate_case
from InvTagLogic.evaluation.simulator.head import SHIPPED_HEAD, load_head
from InvTagLogic.evaluation.simulator.settings import CaseSettings
from InvTagLogic.io.volumes import read_volume, write_volume
from InvTagLogic.priors.guidance import Guidance
from InvTagLogic.priors.prior import SHIPPED, GuidedPrior
from InvTagLogic.priors.weights_file import load_network

SIDE, PLANTED_SIDE = 44, 60
LESIONS = [((-9, -9, -8), 4, 1), ((9, 9, -8), 4, -1), ((9, -9, 8), 4, -1), ((-9, 9, 8), 4, 1)]
LESIONS += [((9, -9, -8), 3, 1), ((-9, -9, 8), 3, -1)]
"""The offset from the middle and the diameter in mm, and whether it is bright or dark."""
CONTRAST = 0.3


class UpToTheRefit(MemoryCheckpoints):
    """Both priors start from the same tags, blur and motion."""

    def save(self, stage, arrays):
        if "refit_anatomy" not in stage:
            super().save(stage, arrays)


def beyond_mm(grid, offset_mm, diameter_mm):
    return np.linalg.norm(grid.all_positions() - offset_mm, axis=-1) - diameter_mm / 2


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """The truth, and the anatomy under each prior."""
    folder, shape = tmp_path_factory.mktemp("lesions"), (PLANTED_SIDE,) * 3
    grid = Grid.from_axes(shape, np.eye(3), np.ones(3), np.full(3, -PLANTED_SIDE / 2))
    # The simulator clips at the 99.9th percentile. A bright ball sets that, so that no lesion is clipped.
    head = np.maximum(0.7 * load_head(SHIPPED_HEAD, shape)[0].T, (0.5 - beyond_mm(grid, (0, 15, 0), 8)).clip(0, 1))
    for offset_mm, diameter_mm, sign in LESIONS:
        head = head + sign * CONTRAST * (0.5 - beyond_mm(grid, offset_mm, diameter_mm)).clip(0, 1)
    write_volume(Volume(head.clip(0).astype(np.float32), grid), folder / "head.nrrd")
    settings = CaseSettings(size=(SIDE,) * 3, frames=3, motion=2.0, noise=0.01, seed=2)
    study = load_study(simulate_case(folder / "case", settings, folder / "head.nrrd"))
    truth, kept, found = read_volume(folder / "case/truth/cine_00.nrrd"), UpToTheRefit(), {}
    for prior in ("head", "tv"):
        overrides = {"calibration_side": 34}
        voxels = reconstruct(study, device="cpu", prior=prior, overrides=overrides, checkpoints=kept).anatomy.voxels
        found[prior] = voxels * fitted_gain(truth.voxels, voxels)
    return truth, found


def kept_contrasts(truth, voxels):
    shares = []
    for offset_mm, diameter_mm, _ in LESIONS:
        beyond = beyond_mm(truth.grid, offset_mm, diameter_mm)
        found, true = (x[beyond < 0].mean() - x[(beyond > 1) & (beyond < 3)].mean() for x in (voxels, truth.voxels))
        shares.append(found / true)
    return np.array(shares)


def test_bright_and_dark_lesions_keep_their_contrast_as_well_as_under_total_variation(solved):
    truth, found = solved
    head, tv = (kept_contrasts(truth, found[prior]) for prior in ("head", "tv"))
    assert head[:4].min() > 0.8 and head[4:].min() > 0.6 and head.max() < 1.1
    assert head[:4].mean() > tv[:4].mean()


def test_no_lesion_appears(solved):
    truth, found = solved
    ball = (np.linalg.norm(np.indices((5, 5, 5)) - 2, axis=0) <= 2).astype(float)
    errors = ndimage.convolve(found["head"] - truth.voxels, ball / ball.sum())
    elsewhere = np.all([beyond_mm(truth.grid, *lesion[:2]) > 2 for lesion in LESIONS], axis=0)
    assert np.abs(errors * elsewhere)[3:-3, 3:-3, 3:-3].max() < CONTRAST / 4


def test_the_prior_is_nearer_the_truth_than_total_variation(solved):
    truth, found = solved
    head, tv = (np.mean((found[prior] - truth.voxels) ** 2) for prior in ("head", "tv"))
    assert 10 * np.log10(tv / head) > 0.7


def test_a_fit_is_restored_alike_in_tiles_and_with_its_axes_in_another_order():
    fitted = torch.from_numpy(ndimage.gaussian_filter(load_head(SHIPPED_HEAD, (21, 24, 80))[0], 0.8))
    guidance = Guidance(torch.stack([fitted, *[0 * fitted] * 3]), torch.tensor([1.5, 2.4, 2.0]))
    network = load_network(SHIPPED / "head.safetensors")
    whole, tiled = (GuidedPrior(network, torch.device("cpu"), side) for side in (256, 64))
    mean, error = whole.restore(guidance, 0.07)
    assert (tiled.restore(guidance, 0.07)[0] - mean).std() < 0.5 * (mean - fitted).std()
    turned = whole.restore(guidance.turned([1, 2, 0]), 0.07)
    torch.testing.assert_close(turned, (mean.permute(1, 2, 0), error.permute(1, 2, 0)))


def test_air_stays_air():
    prior = GuidedPrior(load_network(SHIPPED / "head.safetensors"), torch.device("cpu"))
    mean, _ = prior.restore(Guidance(torch.zeros(4, 40, 40, 40), torch.ones(3)), 0.06)
    assert mean[12:-12, 12:-12, 12:-12].mean() < 3e-4
