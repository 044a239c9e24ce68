"""Run an `invtag` command as a whole process, and measure it."""

from __future__ import annotations

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

POLL_SECONDS = 0.1


class RunFailed(Exception):
    pass


def measure(arguments: list[str], log: Path) -> dict[str, float]:
    """Wall time, and the peak of the resident memory of the process and its children together."""
    start, peak_bytes = time.perf_counter(), 0
    with log.open("wb") as stream:
        command = [sys.executable, "-m", "InvTagLogic", *arguments]
        process = psutil.Popen(command, stdout=stream, stderr=subprocess.STDOUT)
        try:
            while process.poll() is None:
                with suppress(psutil.Error):
                    peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in _family(process)))
                time.sleep(POLL_SECONDS)
        except BaseException:
            with suppress(psutil.Error):
                for member in _family(process):
                    member.terminate()
            process.wait()
            raise
    if process.returncode:
        lines = log.read_text(encoding="utf-8", errors="replace").strip().splitlines()
        raise RunFailed(f"exit status {process.returncode}: {lines[-1] if lines else 'no output'}")
    return {"seconds": time.perf_counter() - start, "peak_memory_gb": peak_bytes / 1e9}


def _family(process: psutil.Process) -> list[psutil.Process]:
    return [process, *process.children(recursive=True)]
