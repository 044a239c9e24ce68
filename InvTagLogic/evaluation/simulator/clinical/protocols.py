"""The series of each protocol. The settings are typical of published ones, and follow no single paper."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ....core.errors import InputError
from ..head import SHIPPED_HEAD
from .acquisition import Acquisition, Series
from .brain import TurningHead
from .heart import Heart
from .settings import OFF_HEART, ProtocolSettings

UNTAGGED = "untagged"
_SAMPLE_MM = 1.1
_CHEST_COIL_MM = np.array([50.0, -120, 0])


def plan_acquisition(settings: ProtocolSettings, head: Path | None = None) -> Acquisition:
    rng = np.random.default_rng(settings.seed)
    if settings.protocol == "brain":
        return _brain(settings, TurningHead(head or SHIPPED_HEAD, rng))
    if head is not None:
        raise InputError(f"{head} has no use with --protocol {settings.protocol}: leave one of them out.")
    heart = Heart(rng, settings.weak_sector, settings.thin_atrium)
    return (_exam if settings.protocol == "exam" else _heart3d)(settings, heart, rng)


def _even(count: float) -> int:
    return 2 * round(count / 2)


def _exam(settings: ProtocolSettings, heart: Heart, rng: np.random.Generator) -> Acquisition:
    """Slices of 8 mm with pixels of 1.37 mm, and 70% of the phase encodings. A small view is square."""
    x, y, z = heart.axes.T
    planes = {"sa_base": (x, y, 66), "sa_mid": (x, y, 46), "sa_apex": (x, y, 28), "la_4ch": (x, z, 46)}
    planes |= {"la_2ch": (y, z, 46), OFF_HEART: (x, y, -25)}
    wide_mm, high_mm = settings.view_mm, min(settings.view_mm, 284.0)
    columns = _even(256 * wide_mm / 350)
    matrix = (columns, _even(146 * high_mm / 284), 1), (columns, _even(208 * high_mm / 284), 1)
    series = []
    for name, (readout, phase, height_mm) in planes.items():  # all are drawn, so that a choice of planes changes none
        normal, centre = np.cross(readout, phase), heart.placed(np.array([0.0, 0, height_mm]))
        grid = [(readout + sign * phase) / 2**0.5 for sign in (1, -1)]
        axes, breath_mm = np.stack([readout, phase, normal], 1), rng.normal(size=3) * [0.5, 1, 2]
        made = [Series(name, name, centre, axes, (wide_mm, high_mm, 8), *matrix, grid, 8, breath_mm)]
        if settings.line_tags:  # a breath-hold for each direction, with the readout across the lines
            swapped, breath_mm = np.stack([phase, readout, -normal], 1), breath_mm + rng.normal(size=3) * [0.3, 0.5, 1]
            made = [
                replace(made[0], name=f"{name}_a", tag_directions=[readout]),
                replace(made[0], name=f"{name}_b", tag_directions=[phase], axes=swapped, breath_mm=breath_mm),
            ]
        series += made if name in settings.planes else []
    if settings.untagged:
        twin = next((one for one in series if one.plane == "sa_mid"), series[0])
        series.append(replace(twin, name=UNTAGGED, tag_directions=[]))
    times_ms = 18 + settings.frame_ms * np.arange(settings.frames)
    common = (heart, series, times_ms, settings.tag_mm, settings.noise, _SAMPLE_MM, _CHEST_COIL_MM)
    return Acquisition(*common, sharpness=2, saturation_per_ms=0.0027, fat_shift_mm=1.6)


def _heart3d(settings: ProtocolSettings, heart: Heart, rng: np.random.Generator) -> Acquisition:
    """Magnitudes of 3D CSPAMM in three breath-holds, each with 32 x 14 x 14 samples per 108 mm."""
    scale, coarseness = settings.view_mm / 108, 1 + settings.coarse
    encoded, stored = tuple(_even(n * scale) for n in (32, 14, 14)), (_even(96 * scale / coarseness),) * 3
    centre, view_mm, series = heart.placed(np.array([-4.0, 0, 46])), (settings.view_mm,) * 3, []
    for number, name in enumerate(("tag_x", "tag_y", "tag_z")):
        axes, breath_mm = np.roll(heart.axes, -number, 1), rng.normal(size=3) * [0.4, 0.6, 1.2] * (number > 0)
        series.append(Series(name, "heart3d", centre, axes, view_mm, encoded, stored, [axes[:, 0]], 0, breath_mm))
    times_ms = 22 + settings.frame_ms * np.arange(settings.frames)
    common = (heart, series, times_ms, settings.tag_mm, settings.noise, _SAMPLE_MM * coarseness, _CHEST_COIL_MM)
    return Acquisition(*common, depth=1, repeat_spread=0.01, is_cspamm=True)


def _brain(settings: ProtocolSettings, head: TurningHead) -> Acquisition:
    """Three stacks of 8 mm slices, 10 mm apart, with the readout across the tags and few phase encodings."""
    x, y, z = np.eye(3)
    coarseness = 1 + settings.coarse
    side = _even(settings.view_mm / 1.5 / coarseness)

    def stack(name: str, readout: np.ndarray, phase: np.ndarray, count: int) -> Series:
        count = 4 if settings.coarse else count
        axes = np.stack([readout, phase, np.cross(readout, phase)], 1)
        view_mm, encoded = (settings.view_mm, settings.view_mm, 10.0 * count), (side, min(settings.lines, side), count)
        return Series(name, "brain", np.array([0.0, 0, 25]), axes, view_mm, encoded, (side, side, count), [readout], 8)

    series = [stack("axial_rl", x, y, 12), stack("axial_ap", y, x, 12), stack("sagittal_si", z, y, 14)]
    times_ms, coil_mm = 9 + settings.frame_ms * np.arange(settings.frames), np.array([0.0, 130, 20])
    common = (head, series, times_ms, settings.tag_mm, settings.noise, _SAMPLE_MM * coarseness, coil_mm)
    return Acquisition(*common, saturation_per_ms=0.0018, fat_shift_mm=1.0, repeat_spread=0.02)
