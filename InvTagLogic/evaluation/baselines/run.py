"""Run a baseline on a case, and write its cine or motion as a result folder holds them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...core.errors import InputError
from ..truth import Case
from . import CINE_METHODS, SYN_METHODS
from .filters import harp_demodulation, lowpass_fuse
from .syn import syn_steps


def run_baseline(
    method: str,
    case: Case,
    out: Path,
    *,
    smoothness: float | None = None,
    ants_python: str | None = None,
    weights: Path | None = None,
) -> None:
    if out.is_file() or any(out.glob("*")):
        raise InputError(f"{out} is not an empty folder. Choose a new one.")
    if method in CINE_METHODS:
        remove_tags = lowpass_fuse if method == "lowpass" else harp_demodulation
        for frame in range(case.frames):
            case.write(remove_tags(case, frame), out / f"cine/frame_{frame:02}.nrrd")
        return
    if method in SYN_METHODS:
        steps = syn_steps(method, case, smoothness, ants_python)
    else:
        from .learned import learned_steps

        if weights is None:
            raise InputError(f"{method} needs --weights. `invtag benchmark --training-heads` trains them.")
        steps = learned_steps(method, case, weights)
    for frame, total in enumerate(chain(steps), start=1):
        case.write(total, out / f"motion/to_reference_{frame:02}.nrrd")


def chain(steps: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Compose displacements from each frame to the one before, so that no registration spans a tag period."""
    total = None
    for step in steps:
        if total is None:
            total = step
        else:
            at = np.indices(step.shape[:3], dtype=np.float32)
            at[3 - step.shape[-1] :] += np.moveaxis(step[..., ::-1], -1, 0)
            earlier = [ndimage.map_coordinates(part, at, order=1, mode="nearest") for part in np.moveaxis(total, -1, 0)]
            total = step + np.stack(earlier, -1)
        yield total
