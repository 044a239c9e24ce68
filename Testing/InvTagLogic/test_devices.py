"""Choosing a device, and running out of its memory, with the failures injected."""

import pytest
import torch

from InvTagLogic.core.errors import InputError
from InvTagLogic.devices import choose_device, with_fallbacks
from InvTagLogic.priors.prior import SHIPPED, DiffusionPrior
from InvTagLogic.priors.weights_file import load_network

GPU, CPU = torch.device("cuda"), torch.device("cpu")


@pytest.mark.skipif(torch.cuda.is_available() or torch.backends.mps.is_available(), reason="this GPU works")
def test_a_card_that_is_available_and_runs_nothing_is_passed_over(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert choose_device("auto") == CPU
    with pytest.raises(InputError, match="'cuda' cannot be used"):
        choose_device("cuda")


@pytest.mark.parametrize(
    ("failures", "ends_with", "words"),
    [(0, (GPU, False), []), (1, (GPU, True), ["fewer frames"]), (2, (CPU, False), ["finished on the CPU"])],
)
def test_out_of_memory_tries_smaller_and_then_the_cpu(failures, ends_with, words):
    tries = []

    def solve(*attempt):
        tries.append(attempt)
        if len(tries) <= failures:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")
        return attempt

    solved, notes = with_fallbacks(solve, GPU)
    assert solved == ends_with
    assert all(word in note for word, note in zip(words, notes, strict=True))


def test_other_faults_are_not_hidden_by_a_retry():
    def solve(*_):
        raise RuntimeError("shapes differ")

    with pytest.raises(RuntimeError, match="shapes differ"):
        with_fallbacks(solve, GPU)


def test_the_shipped_prior_denoises_alike_whole_and_in_tiles():
    clean = torch.zeros(100, 24, 21)
    clean[20:70, 6:18] = 0.7
    noisy = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    network = load_network(SHIPPED / "head.safetensors")
    whole, tiled = (DiffusionPrior(network, CPU, side).denoise(noisy, 0.1) for side in (256, 64))
    assert (whole - clean).square().mean().sqrt() < 0.035
    assert (whole - tiled).square().mean().sqrt() < 0.015
