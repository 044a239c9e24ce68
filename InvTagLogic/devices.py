"""Choose where torch computes, and in what precision."""

from __future__ import annotations

import gc
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import psutil
import torch
import torch.nn.functional as F

from .core.errors import InputError
from .core.threads import one_blas_thread

# On Linux, torch then asks for huge pages; fresh volumes otherwise spend a tenth of a run on page faults.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")

Solved = TypeVar("Solved")
LEAST_THREADED_VOXELS = 200_000


def choose_device(name: str) -> torch.device:
    """The named device or, for "auto", the first of CUDA, MPS and CPU that runs the operations we need."""
    if name == "auto":
        return torch.device(next((kind for kind in ("cuda", "mps") if _fault(kind) is None), "cpu"))
    if not re.fullmatch(r"cpu|mps|cuda(:\d+)?", name):
        raise InputError(f"There is no device '{name}'. Choose auto, cpu, cuda, cuda:N or mps.")
    if name != "cpu" and (fault := _fault(name)):
        raise InputError(f"The device '{name}' cannot be used: {fault}. Choose auto or cpu.")
    return torch.device(name)


def _fault(name: str) -> str | None:
    """Why a device cannot be used. A card can be "available" and still run no kernel, so try real ones."""
    if not (torch.backends.mps.is_available() if name == "mps" else torch.cuda.is_available()):
        return "torch finds no such device"
    try:
        volume = torch.ones(1, 1, 4, 4, 4, device=name, requires_grad=True)
        where = torch.zeros(1, 2, 2, 2, 3, device=name, requires_grad=True)
        filtered = F.conv3d(volume, torch.ones(1, 1, 3, 3, 3, device=name), padding=1)
        sampled = F.grid_sample(filtered, where, padding_mode="border", align_corners=True)
        flat = F.grid_sample(sampled[0], where[0, :1, :, :, :2], padding_mode="border", align_corners=True)
        total = torch.fft.fftn(flat @ flat).real.cos().sum()
        total.backward()
        total.item()
    except (RuntimeError, AssertionError) as error:
        return str(error).strip().splitlines()[0]
    return None


def fast_precision(device: torch.device) -> torch.dtype:
    """bfloat16 where the hardware has it; emulated, it is slower than float32."""
    if device.type == "cuda":
        native = torch.cuda.get_device_capability(device)[0] >= 8
    else:
        native = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return torch.bfloat16 if native else torch.float32


def free_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return float(torch.cuda.mem_get_info(device)[0])
    return float(psutil.virtual_memory().available)  # an Apple GPU shares the computer's memory


def with_fallbacks(solve: Callable[[torch.device, bool], Solved], device: torch.device) -> tuple[Solved, list[str]]:
    """`solve(device, is_frugal)`. A GPU that runs out of memory tries frugally, and then gives way to the CPU.

    The list says in sentences what happened.
    """
    notes = [[], [f"The device {device} ran out of memory, so the anatomy was fitted to fewer frames."]]
    for is_frugal in (False, True) if device.type != "cpu" else ():
        try:
            return solve(device, is_frugal), notes[is_frugal]
        except RuntimeError as error:
            if "out of memory" not in str(error):
                raise
        gc.collect()
        torch.cuda.empty_cache()
    note = f"The device {device} ran out of memory, so the run finished on the CPU."
    return solve(torch.device("cpu"), False), [note] if device.type != "cpu" else []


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
