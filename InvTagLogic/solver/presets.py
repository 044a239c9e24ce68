"""A preset picks the steps of the one loop, and their settings."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from ..core.errors import InputError

PAPER_SHAPE = (192, 224, 192)
SHARED_SETTINGS = ("node_mm", "squarings", "motion_mm", "fine_checks")
OWN_SETTINGS = (
    *("calibration_side", "calibration_steps", "first_rounds", "refit_rounds", "refit_steps", "first_sigma"),
    *("last_sigma", "prior_weight", "anatomy_frames", "coarse_mm", "tracking_steps", "refining_steps"),
    *("network_steps", "noise_inflation"),
)
PAPER_SETTINGS = (
    *("loops", "pad", "population", "generations", "tolerance", "ddim_steps", "rho", "rho_power", "network_layers"),
    *("network_width", "adam_steps", "learning_rate", "estimate_psf", "estimate_fading", "joint_adam"),
)


@dataclass(frozen=True)
class Phase:
    """Steps that run in turn, for all frames at once or for each after the reference; `loops` times if `looped`."""

    steps: tuple[str, ...]
    frames: Literal["once", "each"] = "once"
    looped: bool = False


@dataclass(frozen=True)
class Preset:
    schedule: tuple[Phase, ...]
    prior: str = "head"

    node_mm: float = 6.0
    squarings: int = 6

    calibration_side: int = 52
    """In voxels, of the block in which blur and noise are fitted."""
    calibration_steps: int = 6

    first_rounds: int = 3
    """Of three least-squares steps each, for the anatomy of the first frame."""
    refit_rounds: int = 6
    """Of least-squares steps and one denoising each, for the anatomy of all frames."""
    refit_steps: int = 2
    first_sigma: float = 0.09
    last_sigma: float = 0.05
    prior_weight: float = 1.0
    anatomy_frames: int = 6
    """At most so many frames, evenly spread, go into the anatomy."""

    coarse_mm: float = 2.0
    tracking_steps: int = 6
    """Of Gauss-Newton for a frame, at most."""
    refining_steps: int = 3
    network_steps: int = 15
    """Of conjugate gradients on the network's weights in each of those."""
    noise_inflation: float = 1.5
    """Errors of the anatomy are not white, so the tracker trusts the scans less than their residual suggests."""

    loops: int = 4
    """The paper's L. This and the settings down to `joint_adam` are for its steps alone."""
    pad: bool = True
    """Whether a smaller volume is padded to the paper's 192 x 224 x 192. A larger one is always cropped."""
    population: int = 30
    generations: int = 200
    tolerance: float = 0.01
    ddim_steps: int = 256
    rho: float = 100.0
    rho_power: float = 0.5
    network_layers: int = 3
    network_width: int = 128
    adam_steps: int = 2000
    learning_rate: float = 5e-4
    estimate_psf: bool = True
    estimate_fading: bool = True
    joint_adam: bool = False

    motion_mm: float = 2.0
    """The pitch at which a volume's motion and strain are stored."""
    fine_checks: bool = True
    """Whether the checks always use the full model, or only where the low-passed one raises a doubt."""

    @property
    def is_paper(self) -> bool:
        return any(phase.looped for phase in self.schedule)

    def with_settings(self, overrides: Mapping[str, Any]) -> Preset:
        """This preset with some settings changed. Values may be text, as `--set name=value` gives them."""
        return replace(self, **{name: self._parsed(name, value) for name, value in overrides.items()})

    def with_uncertainty(self) -> Preset:
        if not any("track" in phase.steps for phase in self.schedule):
            raise InputError(
                "This preset's motion has no model of its error. Use --uncertainty with standard or preview."
            )
        return replace(self, schedule=(*self.schedule, Phase(("uncertainty",))))

    def settings(self) -> dict[str, Any]:
        """Those that this preset's steps use."""
        names = SHARED_SETTINGS + (PAPER_SETTINGS if self.is_paper else OWN_SETTINGS)
        return {name: getattr(self, name) for name in names}

    def _parsed(self, name: str, value: Any) -> Any:
        if name not in (known := self.settings()):
            raise InputError(f"There is no setting '{name}'. Choose from: {', '.join(known)}.")
        kind = type(known[name])
        try:
            parsed = {"true": True, "false": False}[str(value).lower()] if kind is bool else kind(str(value))
            if kind in (int, float) and not 0 < parsed < math.inf:
                raise ValueError
        except (KeyError, ValueError):
            wanted = {bool: "true or false", int: "a positive whole number"}.get(kind, "a positive number")
            raise InputError(f"The setting '{name}' cannot be '{value}'. Give {wanted}.") from None
        return parsed


_FIRST_FRAME = Phase(("find_series", "refine_tags", "fit_blur", "refine_tags", "first_anatomy"))

PRESETS = {
    "preview": Preset(
        (Phase(("find_series", "fit_blur", "first_anatomy")), Phase(("track",), "each")),
        calibration_side=32,
        calibration_steps=3,
        first_rounds=2,
        coarse_mm=2.5,
        tracking_steps=3,
        network_steps=8,
        motion_mm=3.0,
        fine_checks=False,
    ),
    "standard": Preset((_FIRST_FRAME, Phase(("track", "refine"), "each"), Phase(("refit_anatomy",)))),
    "paper": Preset(
        (
            Phase(("paper_start",)),
            Phase(("paper_psf", "paper_tags", "paper_anatomy"), looped=True),
            Phase(("paper_fading", "paper_motion"), "each", looped=True),
        ),
        squarings=7,
    ),
}


def planned_steps(preset: Preset, frame_count: int) -> list[tuple[str, int]]:
    """Each step of a run, in order, with the frame that it works on."""
    return [
        (step, frame)
        for phase in preset.schedule
        for frame in (range(1, frame_count) if phase.frames == "each" else [0])
        for _ in range(preset.loops if phase.looped else 1)
        for step in phase.steps
    ]
