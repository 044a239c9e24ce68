"""Choose where torch computes, and in what precision."""

from __future__ import annotations

import gc
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

import psutil
import torch

from .core.errors import InputError
from .core.threads import one_blas_thread
from .hardware import cards
from .hardware.failures import first_sentence, is_device_failure, is_out_of_memory
from .hardware.probe import fault

# On Linux, torch then asks for huge pages; fresh volumes otherwise spend a tenth of a run on page faults.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")

Solved = TypeVar("Solved")
LEAST_THREADED_VOXELS = 200_000


def choose_device(name: str, needs: Sequence[str] = ()) -> torch.device:
    """The named device or, for "auto", the first of CUDA, MPS and CPU that runs the trials that `needs` names."""
    if name == "auto":
        return torch.device(next((kind for kind in ("cuda", "mps") if fault(kind, needs) is None), "cpu"))
    if not re.fullmatch(r"cpu|mps|cuda(:\d+)?", name):
        raise InputError(f"There is no device '{name}'. Choose auto, cpu, cuda, cuda:N or mps.")
    if name != "cpu" and (cause := fault(name, needs)):
        advice = _advice(name, cause) or f"The device '{name}' cannot be used: {cause}."
        raise InputError(f"{advice} To go on without it, choose the device auto or cpu.")
    return torch.device(name)


def unused_gpus(needs: Sequence[str] = ()) -> list[str]:
    """For each kind of GPU that is there and cannot be used: why, and what to do."""
    causes = {kind: fault(kind, needs) for kind in ("cuda", "mps")}
    return [advice for kind, cause in causes.items() if cause and (advice := _advice(kind, cause))]


def _advice(name: str, cause: str) -> str | None:
    """None if there is no such GPU."""
    if name == "mps":
        if cards.is_translated():
            return (
                "The Apple GPU cannot be used: this Python is an Intel program, and its PyTorch too old. Use a Python "
                "for Apple silicon, such as the one from python.org. In Slicer, choose it under Set-up."
            )
        if cards.has_apple_gpu() or torch.backends.mps.is_available():
            return f"The Apple GPU cannot be used: {cause}. A newer macOS and PyTorch may mend that."
        return None
    index = int(name.partition(":")[2] or 0)
    # A job scheduler hides the cards that are not this job's.
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles") or index >= len(cards.nvidia_cards()):
        return None
    card, built_for = cards.nvidia_cards()[index], torch.version.cuda
    cause = cause if built_for else f"PyTorch {torch.__version__} was built without CUDA"
    return f"The {card.name} cannot be used: {cause}. {cards.cuda_remedy(card, built_for)}"


def fast_precision(device: torch.device) -> torch.dtype:
    """bfloat16 where the hardware has it; emulated, it is slower than float32."""
    if device.type == "cuda":
        native = torch.cuda.get_device_capability(device)[0] >= 8
    else:
        native = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return torch.bfloat16 if native else torch.float32


def half_precision(device: torch.device) -> torch.dtype:
    """For a network that needs the memory: float16 on a GPU that has no bfloat16."""
    fast = fast_precision(device)
    return torch.float16 if fast == torch.float32 and device.type != "cpu" else fast


def free_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return float(torch.cuda.mem_get_info(device)[0])
    return float(psutil.virtual_memory().available)  # an Apple GPU shares the computer's memory


def release_memory() -> None:
    gc.collect()
    with suppress(RuntimeError):  # after some failures, every call to CUDA fails
        torch.cuda.empty_cache()
        if torch.backends.mps.is_available():
            torch.mps.empty_cache()


def failure_sentence(device: torch.device, error: BaseException) -> str:
    cause = "ran out of memory" if is_out_of_memory(error) else f"failed ({first_sentence(error)})"
    return f"The device {device} {cause}"


def with_fallbacks(
    solve: Callable[[torch.device, bool], Solved],
    device: torch.device,
    before_cpu: Callable[[str], None] = lambda failure: None,
) -> tuple[Solved, list[str]]:
    """`solve(device, is_frugal)`. A GPU that runs out of memory tries frugally. One that fails gives way to the CPU.

    `before_cpu` hears why, before the CPU starts. The list says in sentences what happened.
    """
    if device.type == "cpu":
        return solve(device, False), []
    notes = [[], [f"The device {device} ran out of memory, so the anatomy was fitted to fewer frames."]]
    for is_frugal in (False, True):
        try:
            return solve(device, is_frugal), notes[is_frugal]
        except Exception as error:
            if not is_device_failure(error):
                raise
            failure, may_fit = failure_sentence(device, error), is_out_of_memory(error)
        release_memory()  # only here, where the error no longer holds its tensors
        if not may_fit:
            break
    before_cpu(failure)
    return solve(torch.device("cpu"), False), [f"{failure}, so the run finished on the CPU."]


@contextmanager
def tuned_for(voxels: float) -> Iterator[None]:
    """Denormal numbers are very slow, and on a small scan the threads spend their time waiting for each other."""
    threads = torch.get_num_threads()
    torch.set_flush_denormal(True)
    if voxels < LEAST_THREADED_VOXELS:
        torch.set_num_threads(1)
    try:
        with one_blas_thread():
            yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)
