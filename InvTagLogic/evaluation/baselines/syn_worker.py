"""A script that needs only antspyx: FOLDER/frame_N.npy (channel, z, y, x) in, FOLDER/step_N.npy out."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np


def register(fixed: np.ndarray, moving: np.ndarray, metric: str, variance: float, scratch: Path) -> np.ndarray:
    import ants

    fixed_images, moving_images = ([ants.from_numpy(np.ascontiguousarray(c.T)) for c in x] for x in (fixed, moving))
    sampling = 32 if metric == "Mattes" else 1
    others = zip(fixed_images[1:], moving_images[1:], strict=True)
    fit = ants.registration(
        fixed_images[0],
        moving_images[0],
        "SyNOnly",
        initial_transform="identity",
        outprefix=str(scratch / "fit"),
        syn_metric=metric.lower(),
        syn_sampling=sampling,
        multivariate_extras=[(metric, f, m, 1, sampling) for f, m in others] or None,
        # A volume stops at half resolution. A slice is cheap enough to go on to full resolution.
        reg_iterations=(30, 0) if fixed.ndim == 4 else (30, 20),
        flow_sigma=3,
        total_sigma=variance,
    )
    return np.moveaxis(ants.image_read(fit["fwdtransforms"][0]).numpy().T, 0, -1)


def main(folder: Path, frames: int, dimensions: int, metric: str, variance: float) -> None:
    for frame in range(1, frames):
        fixed, moving = (np.load(folder / f"frame_{n}.npy", mmap_mode="r") for n in (frame, frame - 1))
        if dimensions == 3:
            step = register(fixed, moving, metric, variance, folder)
        else:
            slices = range(fixed.shape[1])
            step = np.stack([register(fixed[:, z], moving[:, z], metric, variance, folder) for z in slices])
        np.save(folder / f"step_{frame}.npy", step)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), sys.argv[4], float(sys.argv[5]))
