"""Give each GPU one study at a time, however many workers can see it."""

from __future__ import annotations

import getpass
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from filelock import FileLock, Timeout

from ..devices import choose_device, release_memory

_POLL_S = 0.2


def usable_gpus(device: str) -> list[str]:
    """The GPUs that a --device allows on this machine."""
    chosen = choose_device(device)
    if chosen.type == "cuda" and chosen.index is None:
        return [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return [] if chosen.type == "cpu" else [str(chosen)]


@contextmanager
def sole_use_of(device: str) -> Iterator[str]:
    """Waits for a free GPU, and names it. The system frees it when the process ends, however that happens."""
    folder = Path(tempfile.gettempdir())
    locks = {gpu: FileLock(folder / f"invtag-{getpass.getuser()}-{_identity(gpu)}.lock") for gpu in usable_gpus(device)}
    if not locks:
        yield device  # left at "auto", the run says why a card that is there goes unused
        return
    while not (free := next((gpu for gpu, lock in locks.items() if _taken(lock)), None)):
        time.sleep(_POLL_S)
    try:
        yield free if len(locks) > 1 else device  # "auto" may still give way to the CPU, where a named device cannot
    finally:
        release_memory()
        locks[free].release()


def _taken(lock: FileLock) -> bool:
    try:
        lock.acquire(timeout=0)
    except Timeout:
        return False
    return True


def _identity(gpu: str) -> str:
    """Processes number the same card differently, and SLURM calls each job's own card 0."""
    if gpu == "mps":
        return gpu
    index = int(gpu.partition(":")[2])
    if uuid := getattr(torch.cuda.get_device_properties(index), "uuid", None):
        return str(uuid)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return f"{os.environ.get('SLURM_JOB_ID', 'cuda')}-{visible.split(',')[index] if visible else index}"
