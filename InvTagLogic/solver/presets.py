"""A preset picks the steps of the one loop, and their settings."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from ..errors import InputError


@dataclass(frozen=True)
class Phase:
    """Steps that run in turn, `repeats` times: once for all frames, or for each frame after the reference."""

    steps: tuple[str, ...]
    frames: Literal["once", "each"] = "once"
    repeats: int = 1


@dataclass(frozen=True)
class Preset:
    schedule: tuple[Phase, ...]
    prior: str = "head"

    calibration_side: int = 52
    """In voxels, of the block in which blur and noise are fitted."""
    calibration_steps: int = 10

    first_rounds: int = 4
    """Of denoising and conjugate gradients, for the anatomy of the first frame."""
    refit_rounds: int = 8
    first_steps: int = 3
    memory: float = 1.0
    refit_steps: int = 2
    """Of conjugate gradients in each round."""
    first_sigma: float = 0.15
    refit_sigma: float = 0.08
    last_sigma: float = 0.025
    prior_weight: float = 1.0
    anatomy_frames: int = 6
    """At most so many frames, evenly spread, go into the anatomy."""

    node_mm: float = 6.0
    squarings: int = 6
    coarse_mm: float = 2.0
    tracking_steps: int = 6
    """Of Gauss-Newton for a frame, at most."""
    refining_steps: int = 3
    network_steps: int = 15
    """Of conjugate gradients on the network's weights in each of those."""
    noise_inflation: float = 1.5
    """Errors of the anatomy are not white, so the tracker trusts the scans less than their residual suggests."""

    def with_settings(self, overrides: Mapping[str, Any]) -> Preset:
        """This preset with some settings changed. Values may be text, as `--set name=value` gives them."""
        return replace(self, **{name: self._parsed(name, value) for name, value in overrides.items()})

    def settings(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self) if part.name not in ("schedule", "prior")}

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


PRESETS = {
    "standard": Preset(
        (
            Phase(("calibrate", "first_anatomy")),
            Phase(("track",), "each"),
            Phase(("refit_anatomy",)),
            Phase(("refine",), "each"),
        )
    ),
}


def planned_steps(preset: Preset, frame_count: int) -> list[tuple[str, int]]:
    """Each step of a run, in order, with the frame that it works on."""
    return [
        (step, frame)
        for phase in preset.schedule
        for frame in (range(1, frame_count) if phase.frames == "each" else [0])
        for _ in range(phase.repeats)
        for step in phase.steps
    ]
