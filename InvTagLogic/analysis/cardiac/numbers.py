"""Global and segmental strain, twist, strain rate and time to peak: the contents of heart.json."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..verdicts import BAD, DOUBTFUL, GOOD, VERDICTS, listed, verdict_of
from .planes import HeartPlane
from .sections import CIRCUMFERENTIAL, DIRECTIONS, LONGITUDINAL, RADIAL, Section
from .segments import SEGMENTS

GLOBAL_STRAINS = {"gcs_percent": CIRCUMFERENTIAL, "gls_percent": LONGITUDINAL, "grs_percent": RADIAL}
GLOBAL_FIELDS = (*GLOBAL_STRAINS, "twist_deg", "torsion_deg_per_cm")
LEAST_CONFIDENCE = {GOOD: 0.5, DOUBTFUL: 0.25, BAD: -np.inf}
TORN_PERCENT = 25.0
"""No muscle lengthens so much along the wall. Tracking does, where it slips to the next tag."""
EARLY_DIASTOLE_MS = 300.0
"""After end-systole. Any later peak of the strain rate is the atrium's."""


def segment_verdicts(sections: Sequence[Section], aha: int = 0) -> list[str]:
    """Per frame, for sections of one plane: from the confidence of the segment's own tissue, or else the frame's."""
    result = sections[0].plane.result
    each = [one.mean(one.confidence, aha) for one in sections if one.confidence is not None]
    if not each:
        return [verdict_of(result.info, frame) for frame in range(len(result.cine))]
    longest = np.max([one.percent[one.along][:, one.spokes_of(aha)].max(1) for one in sections], 0)
    verdicts = [next(name for name, least in LEAST_CONFIDENCE.items() if value >= least) for value in np.mean(each, 0)]
    return [
        DOUBTFUL if one == GOOD and percent > TORN_PERCENT else one
        for one, percent in zip(verdicts, longest, strict=True)
    ]


def worst(verdicts: Sequence[str]) -> str | None:
    return max(filter(None, verdicts), key=VERDICTS.index, default=None)


@dataclass(frozen=True, eq=False)
class Heart:
    """What was measured. Curves are on the frames of the plane that ends first."""

    planes: Sequence[HeartPlane]
    sections: Sequence[Section]
    notes: Sequence[str]

    @cached_property
    def times_ms(self) -> np.ndarray | None:
        each: list[Any] = [one.plane.result.info.get("frame_times_ms") for one in self.sections]
        return np.array(min(each, key=lambda times: times[-1]), float) if each and all(each) else None

    @property
    def frame_count(self) -> int:
        return len(self.sections[0].rotation_deg if self.times_ms is None else self.times_ms)

    def frames_in(self, plane: HeartPlane) -> np.ndarray:
        """The plane's own frame, as a fraction, at each of the common ones."""
        own, times_ms = np.arange(len(plane.result.cine)), plane.result.info.get("frame_times_ms")
        if self.times_ms is None or not times_ms:
            return np.linspace(0, own[-1], self.frame_count)
        return np.interp(self.times_ms, times_ms, own)

    def curve(self, direction: str, aha: int = 0) -> np.ndarray | None:
        """The mean over the wall, or over one segment, and then over the planes."""
        showing = self._showing(direction, aha)
        each = [self._in_step(one, one.mean(one.percent[direction], aha)) for one in showing]
        return np.mean(each, 0) if each else None

    def rotation_deg(self, level: str) -> np.ndarray | None:
        each = [self._in_step(one, one.rotation_deg) for one in self.sections if one.level == level]
        return np.mean(each, 0) if each else None

    @cached_property
    def twist_deg(self) -> np.ndarray | None:
        apical, basal = self.rotation_deg("apical"), self.rotation_deg("basal")
        return None if apical is None or basal is None else apical - basal

    @cached_property
    def main_direction(self) -> str:
        return self.sections[0].along

    @cached_property
    def end_systole(self) -> int:
        """Where the whole wall is shortest."""
        return int(np.argmin(np.where(self._is_tracked, self.curve(self.main_direction), np.inf)))  # type: ignore[arg-type]

    @cached_property
    def global_numbers(self) -> dict[str, float | None]:
        if not self.sections:
            return dict.fromkeys(GLOBAL_FIELDS)
        numbers = {name: self._peak(self.curve(direction)) for name, direction in GLOBAL_STRAINS.items()}
        twist_deg = self._peak(self.twist_deg)
        torsion = None if twist_deg is None else round(10 * twist_deg / self._base_to_apex_mm(), 3)
        return numbers | {"twist_deg": twist_deg, "torsion_deg_per_cm": torsion}

    @cached_property
    def segments(self) -> list[dict[str, Any]]:
        rows = []
        for segment in SEGMENTS:
            curves = {direction: self.curve(direction, segment.aha) for direction in DIRECTIONS}
            main = next((direction for direction, curve in curves.items() if curve is not None), None)
            if main is not None:
                row = {f"{name}_percent": self._peak(curves[name]) for name in (CIRCUMFERENTIAL, RADIAL, LONGITUDINAL)}
                timing = {"time_to_peak_ms": self._time_to_peak_ms(curves[main])}
                verdict = {"verdict": self._verdict(self._showing(main, segment.aha), segment.aha)}
                rows.append({"aha": segment.aha, "name": segment.name} | row | timing | verdict)
        return rows

    @cached_property
    def warnings(self) -> list[str]:
        warnings = list(self.notes)
        if not self.sections:
            return warnings
        if self.end_systole == np.flatnonzero(self._is_tracked)[-1]:
            warnings.append("The wall is still shortening in the last tracked frame, so the peaks may be too small.")
        if self.times_ms is None:
            warnings.append("The scans give no frame times, so there is no strain rate and no time to peak.")
        if unsure := [str(row["aha"]) for row in self.segments if row["verdict"] in (DOUBTFUL, BAD)]:
            warnings.append(
                f"The tags are hard to follow in segment{'s' * (len(unsure) > 1)} {listed(unsure)}. "
                "Check the wall and the tag lines there."
            )
        return warnings

    def document(self) -> dict[str, Any]:
        """heart.json"""
        curves = {f"{direction}_percent": self.curve(direction) for direction in DIRECTIONS}
        curves = {"time_ms": self.times_ms} | curves | {"twist_deg": self.twist_deg}
        return self.global_numbers | {
            "verdict": self._verdict(self.sections, 0),
            "end_systole_frame": self.end_systole if self.sections else None,
            "segments": self.segments,
            "strain_rate_per_s": {direction: self._rates(direction) for direction in DIRECTIONS},
            "planes": [self._described(plane) for plane in self.planes],
            "curves": {name: None if curve is None else curve.round(2).tolist() for name, curve in curves.items()},
            "warnings": self.warnings,
        }

    def sections_in(self, plane: HeartPlane) -> list[Section]:
        return [one for one in self.sections if one.plane is plane]

    def _described(self, plane: HeartPlane) -> dict[str, Any]:
        levels = {one.level for one in self.sections_in(plane)}
        level = levels.pop() if len(levels) == 1 else None
        return {"name": plane.name, "view": plane.view, "level": level, "wall": plane.source if plane.wall else None}

    def _showing(self, direction: str, aha: int) -> list[Section]:
        return [one for one in self.sections if direction in one.percent and one.spokes_of(aha).any()]

    def _in_step(self, section: Section, values: np.ndarray) -> np.ndarray:
        return np.interp(self.frames_in(section.plane), np.arange(len(values)), values)

    @cached_property
    def _is_tracked(self) -> np.ndarray:
        """Frames in which the wall's tags are gone hold no peak."""
        each = [self._in_step(one, one.mean(one.confidence)) for one in self.sections if one.confidence is not None]
        if not each:
            return np.ones(self.frame_count, bool)
        confidence = np.mean(each, 0)
        return confidence >= min(LEAST_CONFIDENCE[DOUBTFUL], confidence.max()) / 2

    def _peak_frame(self, curve: np.ndarray) -> int:
        return int(np.argmax(np.abs(curve) * self._is_tracked))

    def _peak(self, curve: np.ndarray | None) -> float | None:
        return None if curve is None else round(float(curve[self._peak_frame(curve)]), 2)

    def _time_to_peak_ms(self, curve: np.ndarray | None) -> float | None:
        """From the trigger. A parabola through three frames places the peak between them."""
        if curve is None or self.times_ms is None:
            return None
        frame, shift = self._peak_frame(curve), 0.0
        if 0 < frame < len(curve) - 1 and (bend := curve[frame - 1] - 2 * curve[frame] + curve[frame + 1]):
            shift = np.clip((curve[frame - 1] - curve[frame + 1]) / (2 * bend), -0.5, 0.5)
        return round(float(np.interp(frame + shift, np.arange(len(curve)), self.times_ms)), 0)

    def _verdict(self, sections: Sequence[Section], aha: int) -> str | None:
        """The worst up to end-systole."""
        verdicts = []
        for one in sections:
            verdicts += segment_verdicts([one], aha)[: 1 + round(self.frames_in(one.plane)[self.end_systole])]
        return worst(verdicts)

    def _rates(self, direction: str) -> dict[str, float | None] | None:
        curve, times_ms = self.curve(direction), self.times_ms
        if curve is None or times_ms is None or not self.end_systole or (np.diff(times_ms) <= 0).any():
            return None
        sign, end = (1 if direction == RADIAL else -1), self.end_systole
        rates = sign * 10 * np.diff(curve) / np.diff(times_ms)
        is_early = (times_ms[end:-1] < times_ms[end] + EARLY_DIASTOLE_MS) & self._is_tracked[end + 1 :]
        early = rates[end:][is_early]
        # A rate that still grows where the frames end has not shown its peak.
        has_peak = len(early) > 1 and early.argmin() < len(early) - 1
        return {
            "systolic": round(float(sign * rates[:end].max()), 3),
            "early_diastolic": round(float(sign * early.min()), 3) if has_peak else None,
        }

    def _base_to_apex_mm(self) -> float:
        basal, apical = ([one for one in self.sections if one.level == level] for level in ("basal", "apical"))
        apart_mm = np.mean([one.centre_mm for one in apical], 0) - np.mean([one.centre_mm for one in basal], 0)
        return float(abs(apart_mm @ np.cross(*basal[0].view_axes)))
