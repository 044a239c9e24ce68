"""A preset picks the steps of the one loop, and their settings."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from ..core.errors import InputError
from .anatomy.settings import AnatomySettings
from .blur.settings import BlurSettings
from .cine.settings import ResultSettings
from .kinds import VOLUME, ScanKind
from .paper.settings import PaperSettings
from .tracking.settings import MotionSettings, TrackingSettings


def _names(*settings: Any) -> tuple[str, ...]:
    return tuple(field.name for one in settings for field in fields(one))


PAPER_SHAPE = (192, 224, 192)
SHARED_SETTINGS = _names(MotionSettings, ResultSettings)
OWN_SETTINGS = _names(BlurSettings, AnatomySettings, TrackingSettings)
PAPER_SETTINGS = _names(PaperSettings)


@dataclass(frozen=True)
class Phase:
    """Steps that run in turn, for all frames at once or for each after the reference; `loops` times if `looped`."""

    steps: tuple[str, ...]
    frames: Literal["once", "each"] = "once"
    looped: bool = False


@dataclass(frozen=True)
class _Plan:
    schedule: tuple[Phase, ...]
    prior: str = "head"


@dataclass(frozen=True)
class Preset(ResultSettings, PaperSettings, TrackingSettings, AnatomySettings, BlurSettings, MotionSettings, _Plan):
    """A schedule of steps, with the settings of them all. Each step's own are declared in its folder."""

    @property
    def is_paper(self) -> bool:
        return any(phase.looped for phase in self.schedule)

    @property
    def has_uncertainty(self) -> bool:
        return any("uncertainty" in phase.steps for phase in self.schedule)

    def tracks_phase(self, kind: ScanKind) -> bool:
        return not (kind.keeps_tissue or self.is_paper)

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


_FIRST_FRAME = Phase(("find_series", "refine_tags", "fit_blur", "refine_tags", "refit_blur", "first_anatomy"))
_BY_PHASE = (Phase(("find_series", "fit_blur", "track_phase")),)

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
    "standard": Preset(
        (_FIRST_FRAME, Phase(("track", "refine"), "each"), Phase(("refit_anatomy",)), Phase(("retrack",), "each"))
    ),
    "paper": Preset(
        (
            Phase(("paper_start",)),
            Phase(("paper_psf", "paper_tags", "paper_anatomy"), looped=True),
            Phase(("paper_fading", "paper_motion"), "each", looped=True),
        ),
        squarings=7,
    ),
}


def planned_steps(preset: Preset, frame_count: int, kind: ScanKind = VOLUME) -> list[tuple[str, int]]:
    """Each step of a run, in order, with the frame that it works on."""
    return [
        (step, frame)
        for phase in (_BY_PHASE if preset.tracks_phase(kind) else preset.schedule)
        for frame in (range(1, frame_count) if phase.frames == "each" else [0])
        for _ in range(preset.loops if phase.looped else 1)
        for step in phase.steps
    ]
