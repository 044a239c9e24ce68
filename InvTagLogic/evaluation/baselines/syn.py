"""SyN between neighbouring frames, on the scans themselves or on their sHARP images (DRIMET).

antspyx caps the versions of numpy and scipy, so it runs in a process of its own, which may be of another Python.
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ...core.errors import InputError
from ..truth import Case
from .filters import sharp_channels, tagged_frames

# The variance, in voxels squared, of the Gaussian that smooths the whole field. The benchmark's `smoothness` table.
SMOOTHNESS = {"syn": 0.5, "sharp-syn": 0.5}
_WORKER = Path(__file__).with_name("syn_worker.py")


def python_with_ants(chosen: str | None) -> str:
    python = chosen or os.environ.get("INVTAG_ANTS_PYTHON") or sys.executable
    probe = "import importlib.util, sys; sys.exit(importlib.util.find_spec('ants') is None)"
    try:
        subprocess.run([python, "-c", probe], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise InputError(
            f"SyN needs antspyx, and {python} cannot import it. "
            "Install InvTag's `baselines` extra, or name a Python that has antspyx with --ants-python."
        ) from error
    return python


def syn_steps(method: str, case: Case, smoothness: float | None, ants_python: str | None) -> Iterator[np.ndarray]:
    """For each frame after the first, the displacement to the frame before."""
    python = python_with_ants(ants_python)
    channels, metric = (tagged_frames, "Mattes") if method == "syn" else (sharp_channels, "MeanSquares")
    variance = SMOOTHNESS[method] if smoothness is None else smoothness
    with TemporaryDirectory(prefix="invtag-syn-") as folder:
        for frame in range(case.frames):
            np.save(Path(folder, f"frame_{frame}.npy"), np.array(channels(case, frame), np.float32))
        arguments = [folder, case.frames, case.dimensions, metric, variance]
        subprocess.run([python, _WORKER, *map(str, arguments)], check=True)
        for frame in range(1, case.frames):
            yield np.load(Path(folder, f"step_{frame}.npy"))
