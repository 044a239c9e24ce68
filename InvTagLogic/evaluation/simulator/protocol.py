"""Which series are acquired, and the flaws of each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from .settings import CaseSettings
from .tagging import Tag
from .view import View, turn_about

TAG_AXIS = {"i": 2, "j": 1, "k": 0}
SLICE_AXIS = {"axial-sagittal": {"i": 0, "j": 0, "k": 2}, "cyclic": {"i": 0, "j": 2, "k": 1}}


@dataclass(frozen=True, eq=False)
class SeriesPlan:
    name: str
    view: View
    slice_axis: int
    tags: list[Tag]
    gain: float
    sigmas_mm: list[float]
    header_turn: np.ndarray
    """The header turns the series by this about the middle of the case, then shifts it. Both are in LPS."""
    header_shift_mm: np.ndarray
    complementary: bool = False

    def header_error(self, middle_lps: np.ndarray) -> np.ndarray:
        """4 x 4, from where the series really is to where its header says."""
        error = np.eye(4)
        error[:3, :3] = self.header_turn
        error[:3, 3] = middle_lps - self.header_turn @ middle_lps + self.header_shift_mm
        return error

    def facts(self, middle_lps: np.ndarray) -> dict[str, Any]:
        return {
            "tag_directions_lps": [tag.direction[::-1].tolist() for tag in self.tags],
            "alignment_lps": np.linalg.inv(self.header_error(middle_lps)).tolist(),
        }


def ripple(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """A field of unit RMS that varies as slowly as a scanner's field error does."""
    return _ripple_from(rng.normal(size=(4, 4, 4)), shape)


def _ripple_from(knots: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    field = ndimage.zoom(knots.astype(np.float32), np.divide(shape, 4), mode="nearest")
    return field / np.sqrt((field**2).mean())


def plan_series(settings: CaseSettings, rng: np.random.Generator) -> tuple[View, list[SeriesPlan]]:
    """The view that the truth is written on, and the series.

    The order of the draws fixes what a seed gives, so a new option draws from a generator of its own.
    """
    shape = tuple(settings.size[::-1])
    spacing_mm = settings.tag_mm * rng.uniform(0.97, 1.03)
    shared_phase = rng.uniform(-np.pi, np.pi)
    phases = [rng.uniform(-np.pi, np.pi) if settings.scanner else shared_phase for _ in TAG_AXIS]
    gains = [rng.uniform(0.85, 1.15) if settings.scanner else 1.0 for _ in TAG_AXIS]
    flaws, placing = (np.random.default_rng([settings.seed, stream]) for stream in (1, 2))
    bend_knots = [flaws.normal(size=(4, 4, 4)) for _ in TAG_AXIS]

    truth_view = View.whole(shape)
    if settings.slices:
        spare = np.array([shape[0] - settings.stack_mm, 0, 0])
        stack = truth_view.cropped(spare // 2, spare - spare // 2)
        truth_view = stack.turned(turn_about(placing.normal(size=3), settings.oblique))

    plans: list[SeriesPlan] = []
    for (name, axis), phase, gain, knots in zip(TAG_AXIS.items(), phases, gains, bend_knots, strict=True):
        later = name != "i"
        shift_mm = later * settings.shift * flaws.choice([-1, 1], 3) / np.sqrt(3)
        tilt_axis, misturn_axis = placing.normal(size=(2, 3))
        trim = later * np.rint(settings.trim * placing.uniform(size=(2, 3))).astype(int)
        if settings.slices:
            # Two series of slices are only of use together while they lie in one plane.
            slice_axis, view, trim[:, 0] = 0, truth_view, 0
            misturn_axis = view.axes[::-1, 0]
            shift_mm -= misturn_axis * (misturn_axis @ shift_mm)
        else:
            slice_axis = SLICE_AXIS[settings.layout][name]
            view = truth_view.turned(turn_about(tilt_axis, settings.oblique))
        if settings.grid and name == "j":
            slice_axis, view = 0, plans[0].view
        # Array order reverses the handedness of LPS, and so the sense of a turn.
        direction = view.axes @ turn_about(np.eye(3)[slice_axis], -settings.tag_angle)[:, axis]
        tag = Tag(direction, spacing_mm, phase, settings.bend * _ripple_from(knots, shape) if settings.bend else None)
        sigmas = [settings.blur[1]] * 3
        sigmas[axis], sigmas[slice_axis] = settings.blur[0], settings.blur[2]
        misturn = turn_about(misturn_axis, later * settings.misturn)
        plans.append(SeriesPlan(name, view.cropped(*trim), slice_axis, [tag], gain, sigmas, misturn, shift_mm))
    return truth_view, _combine(plans, settings)


def _combine(plans: list[SeriesPlan], settings: CaseSettings) -> list[SeriesPlan]:
    i, j, k = plans
    across, _, through = settings.blur
    grid = replace(i, name="ij", tags=i.tags + j.tags, sigmas_mm=[through, across, across])
    plans = ([grid] if settings.grid else [i, j]) + ([] if settings.slices else [k])
    if settings.cspamm != "pair":
        return plans
    return [replace(plan, name=plan.name + half, complementary=half == "b") for plan in plans for half in "ab"]
