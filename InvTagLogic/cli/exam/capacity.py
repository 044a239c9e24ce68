"""The cores and memory that this process may use, without asking torch."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUP = Path("/sys/fs/cgroup")


def cores() -> int:
    limits = [psutil.cpu_count(logical=False) or os.cpu_count() or 1]
    with suppress(AttributeError, OSError):  # macOS has no affinity
        limits.append(len(psutil.Process().cpu_affinity()))
    with suppress(ValueError):
        limits.append(int(os.environ.get("OMP_NUM_THREADS", "")))
    with suppress(OSError, ValueError):  # a container's quota
        quota, period = map(int, (_CGROUP / "cpu.max").read_text().split())
        limits.append(math.ceil(quota / period))
    return max(1, min(limits))


def free_memory_gb() -> float:
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        free = min(free, int((_CGROUP / "memory.max").read_text()) - psutil.Process().memory_info().rss)
    return free / 1e9
