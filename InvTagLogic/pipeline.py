"""From a study to a result."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from . import __version__
from .analysis.annotate import annotate
from .core.checkpoints import Checkpoints, MemoryCheckpoints
from .core.errors import InputError
from .core.progress import Progress, ProgressCallback
from .core.result import Result
from .core.study import Study
from .devices import choose_device, tuned_for, unused_gpus, with_fallbacks
from .fallback import Listener, guard_frames
from .io.result_folder import load_result
from .io.savable_result import SavableResult
from .priors.medforj import is_medforj_file
from .priors.prior import load_prior
from .solver.estimate import Estimate
from .solver.kinds import expected_kind
from .solver.loop import misfits_of, result_of, run_steps
from .solver.presets import PRESETS, Preset
from .solver.run import Run
from .solver.scans import Scans
from .solver.warm_start import check_start

FRUGAL_FRAMES = 3
IN_PLANE_ONLY = (
    "The tags lie in the plane of the slices, so through-plane motion was not measured. Motion and strain are "
    "in-plane only."
)


def reconstruct(
    study: Study,
    preset: str = "standard",
    *,
    device: str = "auto",
    seed: int = 0,
    tag_spacing_mm: float | None = None,
    prior: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    uncertainty: bool = False,
    start: Result | str | Path | None = None,
    progress: ProgressCallback | None = None,
    checkpoints: Checkpoints | None = None,
) -> SavableResult:
    """Recover the anatomy, a tag-free cine, the motion and the blur from tagged scans.

    `tag_spacing_mm` is only a hint. `prior` is a name or a file. `overrides` changes settings of the preset by name.
    `start` is an earlier result of the same scans, or its folder. Scans that cannot be used raise `InputError`.
    """
    started = time.monotonic()
    if preset not in PRESETS:
        raise InputError(f"There is no preset '{preset}'. Choose {', '.join(PRESETS)}.")
    chosen = PRESETS[preset].with_settings(overrides or {})
    if uncertainty:
        chosen = chosen.with_uncertainty()
    prior = prior or expected_kind(study).prior or chosen.prior
    if isinstance(start, str | Path):
        start = load_result(start)
    if start is not None:
        check_start(start, study)

    is_medforj = prior == "medforj" or is_medforj_file(Path(prior))
    listener = Listener(progress, study, chosen, is_medforj)
    where = _announced_device(device, device_needs(chosen, study.is_slices, is_medforj), listener)
    if checkpoints is None and where.type != "cpu":
        checkpoints = MemoryCheckpoints()
    grid = study.series[0].grid
    voxels = math.prod(n * mm for n, mm in zip(grid.shape, grid.spacing_mm, strict=True) if n > 1)
    settings = {"preset": preset, "seed": seed, "tag_spacing_mm": tag_spacing_mm, "prior": Path(prior).name}
    settings |= {"uncertainty": uncertainty, "warm_start": start is not None}

    def solve(device: torch.device, is_frugal: bool) -> SavableResult:
        frames = min(chosen.anatomy_frames, FRUGAL_FRAMES) if is_frugal else chosen.anatomy_frames
        with tuned_for(voxels):
            preset, denoiser = replace(chosen, anatomy_frames=frames), load_prior(prior, device, is_frugal)
            run = Run(Scans(study, device), preset, denoiser, seed, tag_spacing_mm, Estimate(device), start)
            run_steps(run, listener, checkpoints)
            listener(Progress("Measuring strain and quality", 1.0, str(device)))
            return _measured(run, study, settings)

    def finish_on_cpu(failure: str) -> SavableResult:
        listener.before_cpu(failure)
        return solve(torch.device("cpu"), False)

    result, notes = with_fallbacks(solve, where, listener.before_cpu)
    result.info["warnings"] += notes
    if result.info["device"] != "cpu":
        guard_frames(result, where, finish_on_cpu)
    result.info["seconds"] = round(time.monotonic() - started, 1)
    return result


def device_needs(preset: Preset, is_slices: bool, is_medforj: bool = False) -> list[str]:
    """The groups of `hardware.probe.TRIALS` that such a run uses."""
    needs = ["volumes", "gradients"] if preset.is_paper else ["fourier", "slices" if is_slices else "volumes"]
    return [*needs, *["medforj"] * is_medforj]


def _announced_device(name: str, needs: list[str], listener: Listener) -> torch.device:
    device = choose_device(name, needs)
    if device.type == "cpu":
        for advice in unused_gpus(needs) if name == "auto" else ():
            listener.warn(f"{advice} This run uses the CPU.", device)
        listener.before_cpu()
    return device


def _measured(run: Run, study: Study, settings: dict[str, Any]) -> SavableResult:
    result = SavableResult(**vars(result_of(run)))
    result.info |= {
        "version": __version__,
        "settings": settings | run.preset.settings(),
        "device": str(run.device),
        "frame_times_ms": None if study.frame_times_ms is None else list(study.frame_times_ms),
        "warnings": [*study.warnings, *([] if result.info["through_plane_measured"] else [IN_PLANE_ONLY])],
    }
    annotate(result, study, misfits_of(run))
    run.forget()
    return result
