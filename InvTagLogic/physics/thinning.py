"""A scan that is blurred over several voxels says nothing in between. Every few samples then give the same BᵀWB."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .forward import SeriesView
from .separable import Separable

SIGMAS_PER_STEP = 1.15
"""At this step, aliasing is a thousandth of BᵀB."""
MOST_STEP = 6
"""The samples that one stands for are counted in a byte."""
LEAST_SAMPLES = 400_000
"""A smaller scan gains little time, and much of it lies at its faces, where the sum is less exact."""


class Thinned:
    """`blur` gives some of a series' samples, each of which stands for those nearest to it."""

    def __init__(self, view: SeriesView, device: torch.device, is_exact: bool = False) -> None:
        psf, shape = view.model.psf, view.samples.shape
        sigmas = np.where(psf.slab_mm, 0, psf.sigma_mm) / view.samples.spacing_mm
        most = 1 if is_exact or math.prod(shape) < LEAST_SAMPLES else MOST_STEP
        steps = (SIGMAS_PER_STEP * sigmas).astype(int).clip(1, most)
        self._steps, self.blur = steps.tolist(), view.blur
        if steps.max() > 1:
            self.blur = Separable(
                [_middles(m, step) for m, step in zip(view.blur.matrices, steps, strict=True)], device
            )

    def counts(self, usable: Tensor) -> Tensor:
        """How many usable samples each stands for, as bytes."""
        counts = usable.view(torch.uint8)
        for axis, step in enumerate(self._steps):
            if step > 1:
                along = counts.movedim(axis, 0)
                total = along[::step].clone()
                for offset in range(1, step):
                    total[: len(along[offset::step])] += along[offset::step]
                counts = total.movedim(0, axis).contiguous()
        return counts


def _middles(matrix: np.ndarray, step: int) -> np.ndarray:
    """The row in the middle of each run of `step`, by cubic interpolation where that lies between two."""
    starts = np.arange(0, len(matrix), step)
    middles = (starts + np.minimum(starts + step, len(matrix)) - 1) / 2
    below, above = np.floor(middles).astype(int), np.ceil(middles).astype(int)
    inner = matrix[below] + matrix[above]
    outer = matrix[(2 * below - above).clip(0)] + matrix[(2 * above - below).clip(max=len(matrix) - 1)]
    return (9 * inner - outer) / 16
