import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from InvTagLogic.cli.main import main
from InvTagLogic.core.geometry import Grid, Volume
from InvTagLogic.io.volumes import write_volume
from InvTagLogic.optim.soap import Soap
from InvTagLogic.priors import samples, training, tuning
from InvTagLogic.priors.ellipsoids import filled_share
from InvTagLogic.priors.prior import SHIPPED, GuidedPrior, load_prior
from InvTagLogic.priors.weights_file import load_network

NARROW = ["--widths", "8", "8", "8", "--patch", "24", "--device", "cpu"]


def write(voxels, path):
    write_volume(Volume(voxels, Grid(voxels.shape[:3], np.eye(4))), path)


@pytest.fixture
def volumes(tmp_path):
    for name, radius in (("a.nii.gz", 6), ("b.nrrd", 7), ("c.mha", 5)):
        ball = radius > np.linalg.norm(np.indices((20, 20, 12)).T - [10, 10, 6], axis=-1).T
        write(900 * ball.astype(np.int16), tmp_path / "volumes" / name)
    return tmp_path / "volumes"


def train(data, out, steps, *flags):
    return main(["train-prior", str(data), "--out", str(out), "--steps", str(steps), *NARROW, *flags])


def test_training_on_a_users_volumes_lowers_the_validation_loss(volumes, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(training, "CHECKPOINT_EVERY", 60)
    out = tmp_path / "new folder" / "mine.safetensors"
    assert train(volumes, out, 120) == 0
    first, last = map(float, re.findall(r"validation loss (\S+)", capsys.readouterr().out))
    assert last < 0.95 * first
    assert load_network(out).widths == (8, 8, 8)
    assert sorted(file.name for file in out.parent.iterdir()) == ["mine.safetensors", "mine.safetensors.png"]
    assert np.array(Image.open(out.parent / "mine.safetensors.png")).std() > 0


def test_a_stopped_training_resumes_to_the_same_weights_and_only_with_the_same_settings(tmp_path, capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    unbroken, resumed = tmp_path / "unbroken.safetensors", tmp_path / "resumed.safetensors"
    monkeypatch.setattr(training, "CHECKPOINT_EVERY", 3)
    monkeypatch.setattr(samples, "save_progress_picture", interrupt)
    assert train("--ellipsoids", resumed, 6) == 1
    monkeypatch.setattr(samples, "save_progress_picture", lambda *_: None)
    assert train("--ellipsoids", resumed, 6, "--seed", "1") == 2
    assert train("--ellipsoids", resumed, 6) == train("--ellipsoids", unbroken, 6) == 0
    assert "Resuming after step 3" in capsys.readouterr().out
    torch.testing.assert_close(load_network(resumed).state_dict(), load_network(unbroken).state_dict(), rtol=0, atol=0)


def test_a_stopped_tuning_resumes_to_the_same_guided_prior(tmp_path, capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    unbroken, resumed = tmp_path / "unbroken.safetensors", tmp_path / "resumed.safetensors"
    tune = ["--tune", str(SHIPPED / "ellipsoids.safetensors")]
    monkeypatch.setattr(training, "CHECKPOINT_EVERY", 1)
    monkeypatch.setattr(tuning, "BLOCK_MARGIN", 0)
    monkeypatch.setattr(samples, "save_progress_picture", interrupt)
    assert train("--ellipsoids", resumed, 2, *tune) == 1
    monkeypatch.setattr(samples, "save_progress_picture", lambda *_: None)
    assert train("--ellipsoids", resumed, 2, "--tune", str(SHIPPED / "head.safetensors")) == 2
    assert train("--ellipsoids", resumed, 2, *tune) == train("--ellipsoids", unbroken, 2, *tune) == 0
    assert "Resuming after step 1" in capsys.readouterr().out
    torch.testing.assert_close(load_network(resumed).state_dict(), load_network(unbroken).state_dict(), rtol=0, atol=0)
    assert isinstance(load_prior(resumed, torch.device("cpu")), GuidedPrior)
    assert load_network(resumed).leave_guided.kernel.any()


def test_soap_fits_a_filter_on_inputs_whose_detail_is_faint():
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(500, 1, generator=generator) + 0.03 * torch.randn(500, 8, generator=generator)
    true, weights = torch.randn(8, 8, generator=generator) / 3, torch.zeros(8, 8, requires_grad=True)
    optimiser = Soap([{"params": [weights]}])
    for rate in np.linspace(0.05, 0, 150):
        optimiser.param_groups[0]["lr"], weights.grad = rate, None
        (inputs @ (weights - true)).square().mean().backward()
        optimiser.step()
    assert (weights - true).norm() < 0.05 * true.norm()


@pytest.mark.parametrize("name", ["prior.safetensors", "prior.safetensors.checkpoint"])
def test_a_file_in_the_way_is_only_replaced_on_request(tmp_path, capsys, name):
    (tmp_path / name).write_text("mine")
    assert train("--ellipsoids", tmp_path / "prior.safetensors", 1) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "mine"
    assert train("--ellipsoids", tmp_path / "prior.safetensors", 1, "--overwrite") == 0


@pytest.mark.parametrize(
    "voxels", [np.zeros((9, 9, 9)), np.full((9, 9, 9), np.nan), np.ones((9, 9, 1)), np.ones((9, 9, 9, 3))]
)
def test_an_unusable_volume_is_named_before_training(volumes, tmp_path, capsys, voxels):
    write(voxels, volumes / "odd.nrrd")
    assert train(volumes, tmp_path / "prior.safetensors", 1) == 2
    assert "odd.nrrd" in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["--patch 16", "--patch 30", "--out prior.pt"])
def test_impossible_settings_are_refused(tmp_path, capsys, flags):
    assert train("--ellipsoids", tmp_path / "prior.safetensors", 1, *flags.split()) == 2
    assert flags.split()[0] in capsys.readouterr().err


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.tuples(*[st.floats(4, 12)] * 3))
def test_an_ellipsoid_has_its_volume(radii_mm):
    offsets_mm = np.indices((27, 27, 27)).reshape(3, -1) - 13.0
    volume = filled_share(offsets_mm, np.array(radii_mm)).sum()
    assert volume == pytest.approx(4 / 3 * np.pi * np.prod(radii_mm), rel=0.03)


def test_the_shipped_ellipsoid_prior_denoises_a_cylinder_better_than_any_gaussian_filter():
    x, y, z = np.indices((40, 40, 32)) - 19.5
    clean = 0.8 * np.clip(14.5 - np.hypot(x, y), 0, 1) * (z < 6)
    noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    denoised = load_prior("ellipsoids", torch.device("cpu")).denoise(torch.tensor(noisy).float(), 0.1).numpy()
    filtered = min(np.mean((ndimage.gaussian_filter(noisy, width) - clean) ** 2) for width in (0.4, 0.6, 0.8, 1, 1.5))
    assert np.mean((denoised - clean) ** 2) < filtered / 3


def test_samples_of_an_exact_denoiser_have_its_distribution():
    def gaussian_denoiser(x, sigma):
        return 0.5 + 0.04 / (0.04 + sigma[0] ** 2) * (x - 0.5)

    drawn = samples.draw_samples(gaussian_denoiser, torch.randn(1, 1, 24, 24, 24, generator=torch.manual_seed(0)))
    assert drawn.mean() == pytest.approx(0.5, abs=0.01)
    assert drawn.std() == pytest.approx(0.2, rel=0.12)
