"""What a simulated case is made of. Each field is also a flag of `invtag simulate`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any

from ...core.errors import InputError

BODY_DEFAULTS: dict[str, dict[str, Any]] = {
    "head": {},
    "gel": {
        "size": (96, 96, 64),
        "scanner": True,
        "frames": 8,
        "rotation": 30.0,
        "bend": 1.0,
        "shading": 0.05,
        "noise": 0.03,
        "fade": 0.15,
    },
    "ventricle": {
        "size": (128, 128, 48),
        "slices": 1,
        "slice_mm": 8,
        "pixel_mm": 1.4,
        "frames": 8,
        "grid": True,
        "tag_angle": 45.0,
        "tag_mm": 7.0,
        "tag_flip": 90.0,
        "noise": 0.02,
        "fade": 0.35,
    },
}
BODY_DEFAULTS["apex"] = BODY_DEFAULTS["ventricle"] | {"tag_mm": 6.0, "frames": 6, "spamm_order": 2}
SMALLEST_VENTRICLE_VIEW_MM = 80


def option(default: Any, text: str, low: float = -math.inf, high: float = math.inf, choices: tuple = ()) -> Any:
    return field(default=default, metadata={"help": text, "range": (low, high), "choices": choices})


@dataclass(frozen=True)
class CaseSettings:
    body: str = option("head", "what is scanned; all but head change other defaults", choices=(*BODY_DEFAULTS,))
    size: tuple[int, ...] = option((192, 224, 192), "x y z, in 1 mm voxels", 16, 512)
    frames: int = option(6, "number of frames", 2, 100)
    seed: int = option(0, "draws the motion, tag spacing, phases and noise", 0)
    blob: tuple[float, ...] = option((0.0, 0.0, 0.0, 0.0), "a bright ball: x y z from the centre, and radius, mm")

    motion: float = option(4.0, "RMS speed of a head, in mm over the whole sequence", 0)
    motion_scale: float = option(14.0, "smoothness of the motion, mm", 1)
    rotation: float = option(0.0, "rigid turn over the sequence, degrees", -180, 180)
    rotation_axis: tuple[float, ...] = option((0.0, 0.0, 1.0), "axis of that turn, in LPS")
    reverse: bool = option(False, "the motion peaks at 60% of the sequence, then goes half way back")

    tag_mm: float = option(10.0, "nominal tag spacing; the true one is within 3%", 2)
    tag_flip: float = option(120.0, "total flip angle of the SPAMM pulses, degrees", 0, 180)
    tag_angle: float = option(0.0, "turn of the tags within their slices, degrees", -60, 60)
    grid: bool = option(False, "tags i and j are in one series")
    spamm_order: int = option(1, "1 for 1-1 pulses, 2 for 1-2-1, 3 for 1-3-3-1, and so on", 1, 8)
    cspamm: str = option(
        "none",
        "write complementary pairs, the magnitude of their difference, or the signed difference",
        choices=("none", "pair", "subtracted", "signed"),
    )
    fade: float = option(0.25, "tag contrast left in the last frame", 0, 1)
    steady: float = option(0.75, "steady-state magnetisation that the tags fade towards", 0, 1)
    bend: float = option(0.0, "RMS bend of the tags before anything moves, mm", 0)

    layout: str = option("axial-sagittal", "slice planes of the three series", choices=("axial-sagittal", "cyclic"))
    blur: tuple[float, ...] = option((0.4, 1.0, 3.0), "sigma across tags, along tags and through plane, mm", 0)
    noise: float = option(0.0, "standard deviation, where the anatomy spans 0 to 1", 0)
    shading: float = option(0.0, "RMS unevenness of the receive field, which stays put as the body moves", 0, 0.3)
    scanner: bool = option(False, "write what a scanner would; --blur is then unused")
    pixel_mm: float = option(1.5, "in-plane pixel size, with --scanner", 1, 4)
    slice_mm: int = option(6, "slice thickness, with --scanner", 1, 16)
    gap_mm: int = option(0, "gap between slices; implies --scanner", 0, 16)
    slices: int = option(0, "only this many axial slices, with tags i and j; implies --scanner", 0)
    oblique: float = option(0.0, "tilt of each series and its tags about a random axis, degrees", 0, 45)
    trim: int = option(0, "series j and k each lose up to this much from every side, mm", 0)
    shift: float = option(0.0, "how far series j and k lie from where their headers say, mm", 0)
    misturn: float = option(0.0, "how far series j and k are turned from what their headers say, degrees", 0, 45)

    @staticmethod
    def of(body: str = "head", **changes: Any) -> CaseSettings:
        """The usual settings for a body, with some changed."""
        return CaseSettings(body=body, **(BODY_DEFAULTS.get(body, {}) | changes))

    def __post_init__(self) -> None:
        for one in fields(self):
            check_option(one.name, getattr(self, one.name), one.default, one.metadata)
        if self.slices or self.gap_mm:
            object.__setattr__(self, "scanner", True)
        ventricle = self.body in ("ventricle", "apex")
        conflicts = {
            "--rotation-axis is zero: give a direction.": not any(self.rotation_axis),
            "--trim leaves under 16 mm of a series: lower it.": min(self.size) - 2 * self.trim < 16,
            "The slices do not fit in --size: lower --slices, or raise the z size.": self.stack_mm > self.size[2],
            "--cspamm needs 1-1 pulses: drop --spamm-order.": self.cspamm != "none" and self.spamm_order > 1,
            "--blob needs a head, and a radius that is not negative.": self.blob[3] < 0
            or (self.blob[3] > 0 and self.body != "head"),
            f"The ventricle needs a --size of {SMALLEST_VENTRICLE_VIEW_MM} mm or more in x and y.": ventricle
            and min(self.size[:2]) < SMALLEST_VENTRICLE_VIEW_MM,
            "The ventricle is seen along its own axis and twists by itself: drop --oblique and --rotation.": ventricle
            and (self.oblique or self.rotation),
        }
        for message, found in conflicts.items():
            if found:
                raise InputError(message)

    @property
    def stack_mm(self) -> int:
        """The thickness of all `slices` with the gaps between them."""
        return self.slices * (self.slice_mm + self.gap_mm) - self.gap_mm

    def travel(self, time: float) -> float:
        """How much of the motion is done at a time from 0 to 1."""
        return math.sin(5 * math.pi / 6 * time) if self.reverse else time


def check_option(name: str, value: Any, default: Any, rules: Any) -> None:
    flag = "--" + name.replace("_", "-")
    if rules["choices"]:
        if value not in rules["choices"]:
            raise InputError(f"{flag} is {value!r}: choose one of {', '.join(rules['choices'])}.")
        return
    if isinstance(default, tuple) and len(value) != len(default):
        raise InputError(f"{flag} has {len(value)} numbers: give {len(default)}.")
    low, high = rules["range"]
    for number in value if isinstance(default, tuple) else [value]:
        if not (math.isfinite(number) and low <= number <= high):
            raise InputError(f"{flag} is {number}: give a finite number from {low} to {high}.")
