"""Choosing a device, and running out of its memory, with the failures injected."""

import pytest
import torch

from InvTagLogic.cli.failures import explain
from InvTagLogic.core.errors import InputError
from InvTagLogic.devices import choose_device, half_precision, with_fallbacks
from InvTagLogic.priors.prior import SHIPPED, DiffusionPrior
from InvTagLogic.priors.weights_file import load_network

GPU, CPU = torch.device("cuda"), torch.device("cpu")


@pytest.fixture(autouse=True)
def _no_collecting(monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: None)


@pytest.mark.skipif(torch.cuda.is_available() or torch.backends.mps.is_available(), reason="this GPU works")
def test_a_card_that_is_available_and_runs_nothing_is_passed_over(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert choose_device("auto") == CPU
    with pytest.raises(InputError, match="cannot be used: it fails at matrix products"):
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


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"),
        RuntimeError("cuDNN error: CUDNN_STATUS_ALLOC_FAILED"),
        RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"),
        RuntimeError("CUDA error: out of memory"),
        RuntimeError("MPS backend out of memory (MPS allocated: 8.9 GB)"),
        RuntimeError("Invalid buffer size: 12.50 GB"),
        RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 528482304 bytes."),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 528482304 bytes."),
        RuntimeError("std::bad_alloc"),
        OSError("[WinError 1455] The paging file is too small for this operation to complete"),
        MemoryError(),
    ],
    ids=str,
)
def test_each_spelling_of_out_of_memory_is_known(error):
    assert with_fallbacks(failing(error, 1), GPU)[0] == (GPU, True)
    assert explain(error).startswith("Out of memory")


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("CUDA error: an illegal memory access was encountered\nCUDA kernel errors might be reported"),
        RuntimeError("CUDA error: the launch timed out and was terminated"),
        RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED"),
        RuntimeError("GET was unable to find an engine to execute this computation"),
        RuntimeError("Conv3D is not supported on MPS"),
        NotImplementedError("The operator 'aten::logspace.out' is not currently implemented for the MPS device."),
        TypeError("Cannot convert a MPS Tensor to float64 dtype"),
    ],
    ids=str,
)
def test_another_failure_of_the_device_goes_straight_to_the_cpu_and_is_told_first(error, monkeypatch):
    def stuck():
        raise RuntimeError("CUDA error: an illegal memory access was encountered")

    monkeypatch.setattr(torch.cuda, "empty_cache", stuck)
    told = []
    solved, notes = with_fallbacks(failing(error, 1), GPU, told.append)
    assert solved == (CPU, False)
    assert str(error)[:20] in told[0] and notes == [f"{told[0]}, so the run finished on the CPU."]


def failing(error, times):
    errors = [error] * times

    def solve(*attempt):
        if errors:
            raise errors.pop()
        return attempt

    return solve


@pytest.mark.parametrize(("capability", "precision"), [((6, 1), torch.float16), ((8, 6), torch.bfloat16)])
def test_half_precision_is_the_kind_that_the_card_has(monkeypatch, capability, precision):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    assert half_precision(GPU) == precision and half_precision(CPU) != torch.float16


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
