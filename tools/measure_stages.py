"""Time each stage of a whole `invtag reconstruct`, by the clock and the CPU, and the rates that bound it.

Run it with the arguments of that command: python tools/measure_stages.py SCANS --out DIR
"""

import json
import resource
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import psutil


def stage_seconds(arguments: list[str]) -> dict[str, np.ndarray]:
    """For each stage: by the clock, and of the CPU."""
    command = [sys.executable, "-m", "InvTagLogic", "reconstruct", *arguments, "--progress", "json"]
    seconds, stage, since = defaultdict(lambda: np.zeros(2)), "Starting", np.array([time.monotonic(), 0])
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            with suppress(psutil.Error):  # it may have ended
                now = np.array([time.monotonic(), sum(process.cpu_times()[:2])])
                seconds[stage] += now - since
                stage, since = json.loads(line).get("stage", stage).split(" frame ")[0], now
    if process.returncode:
        sys.exit(process.returncode)
    seconds[stage] += [time.monotonic(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])] - since
    return seconds


def best_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(8):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def rates() -> Iterator[tuple[str, float]]:
    import torch

    from InvTagLogic.devices import fast_precision

    source, target = torch.ones(2, 50_000_000)
    yield "memory, GB/s", 0.4 / best_seconds(lambda: target.copy_(source))
    for kind in dict.fromkeys([torch.float32, fast_precision(torch.device("cpu"))]):
        matrix = torch.ones(2000, 2000, dtype=kind)
        yield f"{kind}, GFLOP/s", 16 / best_seconds(lambda m=matrix: m @ m)


if __name__ == "__main__":
    stages = stage_seconds(sys.argv[1:])
    peak_gb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    print(f"{'':40}{'clock':>8}{'CPU':>8}")
    for name, (clock, cpu) in [*stages.items(), ("total", sum(stages.values()))]:
        print(f"{name:40}{clock:8.1f}{cpu:8.1f}")
    for name, value in [("peak, GB", peak_gb), *rates()]:
        print(f"{name:40}{value:8.2f}")
