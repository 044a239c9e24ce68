"""Start from an earlier result of the same scans, such as a preview. All that it gives is checked against the scans."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from ..core.errors import InputError
from ..core.result import Result
from ..core.study import Study
from ..motion.model import Iterate, MotionModel
from ..moved import released_names
from ..physics.forward import SeriesModel
from ..physics.separable import as_tensor
from .scans import Scans

__getattr__ = released_names(__name__)

STEPS = 2
INFORMATION_PER_MM2 = 100.0
"""The earlier motion counts as a measurement that is good to 0.1 mm."""


def check_start(start: Result, study: Study) -> None:
    sizes = [(len(start.info.get("series", [])), len(start.cine)), (len(study.series), study.frame_count)]
    if sizes[0] != sizes[1]:
        earlier, now = (f"{series} series of {frames} frames" for series, frames in sizes)
        raise InputError(
            f"The result to start from has {earlier}, and the scans have {now}. Give a result of these scans."
        )


def with_earlier_blur(scans: Scans, start: Result, series: list[SeriesModel]) -> list[SeriesModel]:
    """The series with the earlier result's blur, gain and noise."""
    models, scales = [], scans.scales
    for model, scan, scale, info in zip(series, scans.series, scales, start.info["series"], strict=True):
        psf = replace(model.psf, sigma_mm=tuple(info["psf_sigma_mm"][axis] for axis in scan.order))
        gain, noise = np.clip([info["gain"] * scales[0] / scale, info["noise"] / scale], [0.5, 1e-3], [2, 0.2]).tolist()
        models.append(replace(model, psf=psf, gain=gain, noise=noise, magnitude_last=info["magnitude"] == "after_blur"))
    return models


def earlier_motion(start: Result, frame: int, model: MotionModel, guess: Iterate) -> Iterate:
    """`guess`, brought close to the earlier result's motion."""
    field, nodes, device = start.to_reference[frame], model.flow.nodes, model.network.device
    positions_mm = nodes.all_positions()
    indices = field.grid.indices(positions_mm)
    inside = ((indices > -0.5) & (indices < np.array(field.grid.shape) - 0.5)).all(-1)
    weight = as_tensor(INFORMATION_PER_MM2 * inside, device)
    wanted_mm = as_tensor(np.moveaxis(positions_mm + field.sample(positions_mm), -1, 0), device)
    curvature = torch.eye(3, device=device)[..., None, None, None] * weight
    guess = replace(guess, spectrum=np.maximum(guess.spectrum, model.prior.broad(1.0)))
    for _ in range(STEPS):
        halfway = model.halfway(guess)
        origins_mm = model.origins_mm(guess, halfway)
        undo = model.flow.inverse_gradient(origins_mm - model.flow.rest_mm)
        guess = model.improved(guess, halfway, curvature, weight * (undo * (wanted_mm - origins_mm)).sum(1), 5)[0]
    return guess
