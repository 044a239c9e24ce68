"""Write a result's files, one after another, while the next is being made."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from ..core.geometry import Volume
from ..core.result import Result
from ..core.threads import one_blas_thread
from .atomic import write_text
from .result_layout import ANATOMY, CINE, CONFIDENCE, FROM_REFERENCE, INFO, TO_REFERENCE, is_inner_path
from .volumes import write_volume

# Rounding to a power of two zeroes a float's last bits, which halves the files.
_MOTION_STEP_MM = 2.0**-12
_CONFIDENCE_STEP = 2.0**-7
_INTENSITY_BITS = 14
_WRITERS = 2
_CACHED_VALUES = 50_000


def planned_files(result: Result) -> dict[str, Callable[[], Volume | str]]:
    """What makes each file. A frame's files are together, so that their makers can share work."""
    for name in result.extras:
        if not is_inner_path(name) or name == INFO:
            raise ValueError(f"'{name}' cannot be the name of a file in a result")
    files: dict[str, Callable[[], Volume | str]] = {ANATOMY: lambda: result.anatomy}
    sequences = {TO_REFERENCE: result.to_reference, FROM_REFERENCE: result.from_reference, CINE: result.cine}
    for name, frames in (sequences | {CONFIDENCE: result.confidence or ()}).items():
        files |= {name.format(n): partial(_frame, frames, n) for n in range(len(frames))}
    return dict(sorted((files | result.extras).items(), key=lambda item: _frame_of(item[0])))


def write_files(
    files: dict[str, Callable[[], Volume | str]], folder: Path, on_progress: Callable[[float], None]
) -> None:
    pending: deque[Future[None]] = deque()
    with one_blas_thread(), ThreadPoolExecutor(_WRITERS) as pool:
        for number, (name, make) in enumerate(files.items()):
            on_progress(number / len(files))
            content = make()
            if len(pending) == _WRITERS:
                pending.popleft().result()
            pending.append(pool.submit(_write, content, name, folder))
        for job in pending:
            job.result()


def _frame(frames: Sequence[Volume], number: int) -> Volume:
    return frames[number]


def _frame_of(name: str) -> float:
    number = re.search(r"_(\d+)\.\w+$", name)
    return int(number[1]) if number else np.inf


def _write(content: Volume | str, name: str, folder: Path) -> None:
    if isinstance(content, str):
        write_text(content, folder / name)
        return
    if name.startswith("motion/"):
        content = _rounded(content, _MOTION_STEP_MM)
    elif name.startswith("confidence/"):
        content = _rounded(content, _CONFIDENCE_STEP)
    elif name == ANATOMY or name.startswith("cine/"):
        brightest = max(float(content.voxels.max()), -float(content.voxels.min()))
        if 1e-30 < brightest < np.inf:
            content = _rounded(content, 2.0 ** (np.ceil(np.log2(brightest)) - _INTENSITY_BITS))
    write_volume(content, folder / name)


def _rounded(volume: Volume, step: float) -> Volume:
    """Also in the file's order of voxels. Plane by plane, both stay in the cache."""
    source = volume.voxels.swapaxes(0, 2)
    voxels = np.empty(source.shape, np.float32)
    planes = max(1, _CACHED_VALUES // source[:, 0].size)
    for start in range(0, source.shape[1], planes):
        part = np.multiply(source[:, start : start + planes], np.float32(1 / step), dtype=np.float32)
        np.rint(part, out=part)
        part *= np.float32(step)
        part += np.float32(0)  # -0.0 becomes 0.0, so that air is one run of zero bytes
        voxels[:, start : start + planes] = part
    return Volume(voxels.swapaxes(0, 2), volume.grid)
