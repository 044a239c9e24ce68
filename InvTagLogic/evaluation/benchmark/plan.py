"""Which runs each table needs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path

from ...solver.presets import PRESETS, Preset
from ..baselines import CINE_METHODS, LEARNED_METHODS, SYN_METHODS
from ..simulator.settings import CaseSettings

TABLES = ("smoothness", "cine", "imaging", "motion", "psf", "ablation", "rho", "stability", "speed")
IMAGING = {
    "isotropic": ((1.0, 1.0, 1.0), 0.0),
    "thick": ((0.4, 0.4, 4.0), 0.0),
    "anisotropic": ((0.4, 1.0, 3.0), 0.0),
    "noisy": ((0.4, 1.0, 3.0), 0.01),
}
"""The paper's four settings: sigmas across tags, along tags and through plane, and noise."""
HARDEST = "noisy"
COMPARED_PRESETS = ("paper", "standard")
ABLATIONS = {"no PSF": "estimate_psf=false", "no fading": "estimate_fading=false", "joint Adam": "joint_adam=true"}
RHO_SETTING, RHO_VALUES = "rho", (1, 10, 50, 100, 200)
STABILITY_SEEDS = 5
SMOOTHNESS_VALUES = (0.0, 0.5, 1.5, 4.0)
TUNING_SIZE_MM = 64
# Test cases count their seeds from 1, so no other case has the motion of one of them.
TUNING_SEED, TRAINING_SEED = 100_000, 200_000


@dataclass(frozen=True)
class Options:
    heads: tuple[Path, ...]
    methods: tuple[str, ...]
    tables: tuple[str, ...] = TABLES
    size: tuple[int, ...] = (96, 96, 96)
    frames: int = 6
    imaging: tuple[str, ...] = tuple(IMAGING)
    sweep_heads: int = 1
    settings: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For a preset, each name=value that all its runs get."""
    prior: str | Path | None = None
    """A name or a file, in place of the presets' own."""
    training_heads: tuple[Path, ...] = ()
    training_steps: int = 900
    device: str = "auto"
    ants_python: str | None = None


@dataclass(frozen=True)
class Scan:
    head: Path
    imaging: str
    settings: CaseSettings


@dataclass(frozen=True)
class Run:
    scan: Scan
    method: str
    settings: tuple[str, ...] = ()
    seed: int = 0
    smoothness: float | None = None
    timed: bool = False
    variant: str = field(default="", compare=False)
    """How a table names this run among others of its method."""


def scan_of(head: Path, imaging: str, size: tuple[int, ...], frames: int, seed: int) -> Scan:
    blur, noise = IMAGING[imaging]
    return Scan(head, imaging, CaseSettings(size=size, frames=frames, seed=seed, blur=blur, noise=noise))


def preset_with(name: str, settings: tuple[str, ...]) -> Preset:
    return PRESETS[name].with_settings(dict(setting.split("=", 1) for setting in settings))


def runs_for(table: str, options: Options, smoothness: dict[str, float]) -> list[Run]:
    def runs(methods: tuple[str, ...], heads: int, imaging: tuple[str, ...]) -> list[Run]:
        return [
            Run(
                scan_of(head, setting, options.size, options.frames, seed),
                method,
                options.settings.get(method, ()),
                smoothness=smoothness.get(method),
            )
            for seed, head in enumerate(options.heads[:heads], start=1)
            for setting in imaging
            for method in methods
            if method in options.methods
        ]

    def changed(run: Run, variant: str, setting: str) -> Run:
        settings = (*run.settings, setting)
        is_same = preset_with(run.method, settings) == preset_with(run.method, run.settings)
        return replace(run, variant=variant, settings=run.settings if is_same else settings)

    sweep = runs(("paper",), options.sweep_heads, (HARDEST,))
    match table:
        case "smoothness":
            return _tuning_runs(options)
        case "ablation":
            ablated = [changed(run, name, setting) for name, setting in ABLATIONS.items() for run in sweep]
            return ablated + [replace(run, variant="complete") for run in sweep]
        case "rho":
            return [changed(run, str(rho), f"{RHO_SETTING}={rho}") for rho in RHO_VALUES for run in sweep]
        case "stability":
            return [replace(r, seed=n) for r in runs(COMPARED_PRESETS, 1, (HARDEST,)) for n in range(STABILITY_SEEDS)]
        case "speed":
            return [replace(r, timed=True) for r in runs(("sharp-syn", "preview", "standard", "paper"), 1, (HARDEST,))]
    baselines = {"cine": CINE_METHODS, "imaging": CINE_METHODS, "motion": LEARNED_METHODS + SYN_METHODS, "psf": ()}
    return runs(baselines[table] + COMPARED_PRESETS, len(options.heads), options.imaging)


def _tuning_runs(options: Options) -> list[Run]:
    size = tuple(min(side, TUNING_SIZE_MM) for side in options.size)
    return [
        Run(scan_of(head, HARDEST, size, options.frames, seed), method, smoothness=value, variant=f"{value:g}")
        for seed, head in enumerate(options.training_heads[: options.sweep_heads], start=TUNING_SEED)
        for method in SYN_METHODS
        if method in options.methods
        for value in SMOOTHNESS_VALUES
    ]
