"""Engineering strain, 100 (L / L₀ - 1), along each spoke of the wall in each slice."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.errors import InputError
from ..strain import unmeasured_axis
from ..tissue import in_view
from ..verdicts import listed
from .crossing import PARALLEL
from .curves import differences, facing, unit
from .finder.drift import through_plane_drift_mm
from .long_axis import LongAxisWall
from .planes import HeartPlane
from .segments import apex_direction, axes_with, bullseye_axes, level_at, levels_of, segment_at, shows_apex, usual_axes
from .wall import ANGLES_DEG, DEPTHS, STEP_MM, Ring, Wall

DIRECTIONS = CIRCUMFERENTIAL, LONGITUDINAL, RADIAL = "circumferential", "longitudinal", "radial"
MEASURED_DEPTHS = DEPTHS[1:-1]
"""The outermost layers share their pixels with blood and with what lies beside the heart."""
APICAL_CAP = 17
TAPER_MM = 5.0
"""The window along the ventricle in which its wall is taken to be straight."""


@dataclass(frozen=True, eq=False)
class Section:
    """The wall in one slice, through the beat."""

    plane: HeartPlane
    ring: Ring | None
    level: str | None
    """Both are None in long axis."""
    borders_mm: np.ndarray
    """(frames, 2, spokes, 3): the endocardium and the epicardium."""
    view_axes: np.ndarray
    """Rightwards and upwards in a picture: as on the bull's-eye, or with the apex up."""
    aha: np.ndarray
    """Per spoke, as is `areas`."""
    areas: np.ndarray
    percent: dict[str, np.ndarray]
    """(frames, spokes) for each direction that the slice shows."""
    confidence: np.ndarray | None
    """(frames, spokes)"""
    rotation_deg: np.ndarray
    """Per frame, counter-clockwise in the picture."""

    @property
    def is_ring(self) -> bool:
        return self.level is not None

    @property
    def along(self) -> str:
        return CIRCUMFERENTIAL if self.is_ring else LONGITUDINAL

    @property
    def centre_mm(self) -> np.ndarray:
        return self.borders_mm[0].mean((0, 1))

    def spokes_of(self, aha: int) -> np.ndarray:
        """0 is the whole wall, without the apical cap."""
        return self.aha == aha if aha else self.aha != APICAL_CAP

    def mean(self, values: np.ndarray, aha: int = 0) -> np.ndarray:
        """Of (frames, spokes), by area."""
        return np.average(values, 1, self.areas * self.spokes_of(aha))


def measure_sections(planes: Sequence[HeartPlane], notes: list[str]) -> list[Section]:
    """Short axis from base to apex, then long axis. Each plane has a wall."""
    apex = apex_direction([plane.wall for plane in planes if plane.wall])
    rings = [(plane, ring) for plane in planes if isinstance(plane.wall, Wall) for ring in plane.wall.rings]
    rings.sort(key=lambda pair: pair[1].centre_mm @ apex)
    arches = [(plane, plane.wall) for plane in planes if isinstance(plane.wall, LongAxisWall)]
    rights = {
        plane: bullseye_axes(plane.wall, apex, plane.insertion_mm)[0]
        for plane in planes
        if isinstance(plane.wall, Wall) and plane.insertion_mm is not None
    }
    if not rights:
        notes.append("The right ventricle's insertion is not known, so the segments are placed for a typical heart.")
    if not shows_apex([plane.wall for plane in planes if plane.wall]):
        notes.append(
            "The scans do not show on which side the apex lies, so anterior and inferior may be swapped, "
            "and rotation may have the wrong sign."
        )
    if any(abs(ring.normal @ apex) < PARALLEL for _, ring in rings):
        names = listed(list(dict.fromkeys(plane.name for plane, _ in rings)))
        raise InputError(f"The wall is a ring in {names}, which are not parallel. Erase it where it is no short axis.")
    right = unit(np.mean(list(rights.values()), 0)) if rights else usual_axes(apex)[0]
    sections = []
    for (plane, ring), level in zip(rings, _levels(rings, [wall for _, wall in arches], apex, notes), strict=True):
        axes = np.array(axes_with(rights.get(plane, right), 0, facing(ring.normal, apex)))
        aha = np.array([segment_at(level, angle) for angle in ANGLES_DEG])
        is_volume = unmeasured_axis(plane.result) is None
        lengthwise = _lengthwise(ring, [one for own, one in rings if own is plane], axes) if is_volume else None
        sections.append(_measure(plane, ring, level, ring.borders_mm(*axes), axes, aha, lengthwise))
    for plane, wall in arches:
        sideways = np.cross(wall.normal, wall.towards_apex)
        axes = np.array([facing(sideways, right + 0.3 * np.cross(apex, right)), wall.towards_apex])
        aha = _long_axis_segments(wall, axes[0], right, apex)
        sections.append(_measure(plane, None, None, wall.borders_mm, axes, aha))
    return sections


def _levels(
    rings: list[tuple[HeartPlane, Ring]], arches: list[LongAxisWall], apex: np.ndarray, notes: list[str]
) -> list[str]:
    if all(plane.level for plane, _ in rings):
        return [str(plane.level) for plane, _ in rings]
    if arches and len(rings) < 3:
        return [level_at(np.mean([wall.share_from_base(ring.centre_mm) for wall in arches])) for _, ring in rings]
    # Three planes from base to apex are the usual exam, which needs no remark.
    said: list[str] = []
    levels = levels_of(Wall(tuple(ring for _, ring in rings)), apex, said)
    notes += said if len(rings) != 3 or len(set(levels)) != 3 else []
    return levels


def _long_axis_segments(wall: LongAxisWall, sideways: np.ndarray, right: np.ndarray, apex: np.ndarray) -> np.ndarray:
    middle_mm = wall.borders_mm.mean(0)
    angle_deg = np.degrees(np.arctan2(sideways @ np.cross(apex, right), sideways @ right))
    is_opposite = (middle_mm - wall.apex_mm) @ sideways < 0
    return np.array(
        [
            segment_at(level_at(share), angle_deg + 180 * opposite) if share < 1 else APICAL_CAP
            for share, opposite in zip(wall.share_from_base(middle_mm), is_opposite, strict=True)
        ]
    )


def _lengthwise(ring: Ring, rings: list[Ring], axes: np.ndarray) -> np.ndarray:
    """(spokes, 3): along the wall from ring to ring. Where it narrows, the long axis would count its thickening."""
    normal = np.cross(*axes)
    heights_mm = np.array([(one.centre_mm - ring.centre_mm) @ normal for one in rings])
    if np.ptp(heights_mm) < TAPER_MM:
        return np.broadcast_to(normal, (len(ANGLES_DEG), 3))
    window_mm = max(TAPER_MM, np.diff(np.sort(heights_mm)).max())
    middles_mm = np.array([one.borders_mm(*axes).mean(0).ravel() for one in rings])
    return np.polyfit(heights_mm, middles_mm, 1, w=np.exp(-((heights_mm / window_mm / 2) ** 2)))[0].reshape(-1, 3)


def _measure(
    plane: HeartPlane,
    ring: Ring | None,
    level: str | None,
    borders_mm: np.ndarray,
    axes: np.ndarray,
    aha: np.ndarray,
    lengthwise: np.ndarray | None = None,
) -> Section:
    result, is_ring, normal = plane.result, level is not None, np.cross(*axes)
    inner, outer = borders_mm[:, :, None]
    points = inner + MEASURED_DEPTHS[:, None] * (outer - inner)
    if not in_view(result.anatomy.grid, points[:, len(MEASURED_DEPTHS) // 2]).all():
        raise InputError(f"The wall lies partly outside {plane.name}. Draw it on this result's first frame.")
    steps = differences(points, is_ring)
    areas = np.linalg.norm(np.cross(steps, outer - inner), axis=-1)
    fibres = {LONGITUDINAL: unit(steps)}
    if is_ring:
        fibres = {CIRCUMFERENTIAL: unit(steps), RADIAL: np.cross(unit(steps), normal)}
    is_volume = unmeasured_axis(result) is None
    if lengthwise is not None:
        fibres[RADIAL] = unit(np.cross(steps, lengthwise[:, None]))
        fibres[LONGITUDINAL] = np.cross(fibres[RADIAL], unit(steps))
    halves, outwards = STEP_MM * np.array(list(fibres.values())), unit(borders_mm[1] - borders_mm[0])
    drift_mm = np.zeros(len(result.cine)) if is_volume or not is_ring else through_plane_drift_mm(result, borders_mm)

    percent, rotation_deg, moved_borders, confidence = [], [], [], []
    confidences = result.confidence
    for frame, motion in enumerate(result.from_reference):
        start, edges = points + drift_mm[frame] * outwards[:, None], borders_mm + drift_mm[frame] * outwards
        heads, tails, now, edges = (at + motion.sample(at) for at in (start + halves, start - halves, start, edges))
        stretch = np.linalg.norm(heads - tails, axis=-1) / (2 * STEP_MM)
        percent.append(100 * ((stretch * areas).sum(-1) / areas.sum(-1) - 1))
        before, after = (at @ (axes[0] + 1j * axes[1]) for at in (start, now))
        turn = (after - np.average(after, weights=areas)) / (before - np.average(before, weights=areas))
        rotation_deg.append(np.average(np.angle(turn, deg=True), weights=areas))
        moved_borders.append(edges)
        if confidences:
            confidence.append(confidences[frame].sample(now).mean(1))
    return Section(
        plane,
        ring,
        level,
        np.array(moved_borders),
        axes,
        aha,
        areas.sum(1),
        dict(zip(fibres, np.swapaxes(percent, 0, 1), strict=True)),
        np.array(confidence) if confidence else None,
        np.array(rotation_deg),
    )
