import numpy as np
import pytest
import torch
from scipy.linalg import expm

from InvTagLogic.cli.main import main
from InvTagLogic.evaluation.baselines.filters import harmonic_images, harp_demodulation, lowpass_fuse
from InvTagLogic.evaluation.baselines.learned import learned_steps, network_input, train
from InvTagLogic.evaluation.baselines.run import chain
from InvTagLogic.evaluation.baselines.warping import exponentiate, local_correlation, warp
from InvTagLogic.evaluation.metrics import evaluate

STILL_GEL = {"size": (64, 64, 64), "scanner": False, "blur": (0, 0, 0), "bend": 0, "noise": 0, "shading": 0}
CORE = np.s_[24:40, 24:40, 24:40]


def test_filters_recover_the_mean_and_the_harmonic_of_slanted_tags(make_case):
    case = make_case("gel", **STILL_GEL, tag_flip=90, tag_mm=6, tag_angle=30, rotation=5)
    assert np.abs(lowpass_fuse(case, 0)[CORE] - 0.8 * 0.5).max() < 0.04
    assert harp_demodulation(case, 0)[CORE].mean() == pytest.approx(0.8 * 0.25, rel=0.03)
    phase_change = np.angle(harmonic_images(case, 1)[0] / harmonic_images(case, 0)[0])
    along_tag_mm = case.motion(1) @ case.tag_directions["i"][0]
    assert np.abs(phase_change * case.facts["tag_spacing_mm"] / (2 * np.pi) - along_tag_mm)[CORE].mean() < 0.15


@pytest.mark.parametrize("dimensions", [2, 3])
def test_steps_are_composed_from_the_last_frame_backwards(dimensions):
    positions = np.indices((4, 12, 12))[::-1].transpose(1, 2, 3, 0)[..., :dimensions].astype(float)
    shift = np.zeros_like(positions) + np.eye(dimensions)[0]
    *_, total = chain([-0.1 * positions, shift])
    assert np.allclose((positions + total)[:, :, :-1], 0.9 * (positions + shift)[:, :, :-1])


@pytest.mark.parametrize(("method", "shape"), [("syn", {"slices": 2}), ("sharp-syn", {})])
def test_syn_follows_the_motion(make_case, tmp_path, needs_ants, method, shape):
    case = make_case(size=(40, 40, 24), motion=2, fade=0.8, tag_flip=90, **shape)
    assert main(["baseline", method, str(case.folder), str(tmp_path / "out")]) == 0
    scores = evaluate(case.folder, tmp_path / "out")
    assert scores["epe"] < 0.6 * scores["true_motion_mean"]


def test_scaling_and_squaring_gives_the_matrix_exponential():
    generator = np.array([[0, -0.2, 0], [0.2, 0, 0.1], [0, 0, 0.05]])
    arms = np.indices((16, 16, 16))[::-1] - 7.5
    field = exponentiate(torch.tensor(np.tensordot(generator, arms, 1))[None].float())[0].numpy()
    assert np.abs(field - np.tensordot(expm(generator) - np.eye(3), arms, 1))[:, 4:-4, 4:-4, 4:-4].max() < 0.01


def test_local_correlation_ignores_contrast_and_warp_reads_ahead():
    image = torch.rand(1, 1, 12, 12, 12, generator=torch.Generator().manual_seed(0))
    assert local_correlation(image, 0.3 * image + 0.5) == pytest.approx(1, abs=1e-3)
    assert local_correlation(image, image.flip(2, 3)) < 0.05
    one_along_x = torch.zeros(1, 3, 12, 12, 12).index_fill(1, torch.tensor([0]), 1)
    assert torch.allclose(warp(image, one_along_x)[..., :-1], image[..., 1:], atol=1e-5)


@pytest.mark.parametrize(("method", "steps"), [("lkunet", 70), ("deeptag", 220)])
def test_a_network_learns_the_motion_of_a_sequence_without_its_truth(make_case, tmp_path, method, steps):
    case = make_case(size=(32, 30, 28), frames=3, motion=3, fade=0.8, tag_flip=90)
    weights, frames = tmp_path / "weights.safetensors", network_input(case)
    train(method, [frames], steps, weights)
    assert next(learned_steps(method, case, weights)).shape == (28, 30, 32, 3)
    assert main(["baseline", method, str(case.folder), str(tmp_path / "out"), "--weights", str(weights)]) == 0
    scores = evaluate(case.folder, tmp_path / "out")
    assert scores["epe"] < 0.8 * scores["true_motion_mean"]


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("lkunet", "--weights"),
        ("deeptag --weights missing.safetensors", "missing.safetensors"),
        ("syn --ants-python missing-python", "antspyx"),
    ],
)
def test_a_baseline_that_cannot_run_says_what_it_needs(make_case, tmp_path, capsys, words, remedy):
    method, *flags = words.split()
    assert main(["baseline", method, str(make_case().folder), str(tmp_path / "out"), *flags]) == 2
    assert remedy in capsys.readouterr().err


def test_a_baseline_writes_only_into_an_empty_folder(make_case):
    folder = make_case().folder
    assert main(["baseline", "lowpass", str(folder), str(folder)]) == 2
    assert not (folder / "cine").exists()
