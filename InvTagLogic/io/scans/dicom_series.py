"""Sort DICOM slices into series, frames and stacks."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from ...core.errors import InputError
from ...core.geometry import Grid
from .dicom_header import Slice
from .dicom_pixels import read_images
from .scan import Frame, Scan, check_size, checked_grid
from .spool import Piece, Spool

Item = TypeVar("Item")
_SAME_PLACE_MM = 0.05
_STATE_IT = "Give each series with its own --series, as its files or as FOLDER@SERIES_NUMBER."


class Acquisition:
    """Slices of one orientation and size that belong together."""

    def __init__(self, slices: list[Slice]) -> None:
        self.slices = slices
        self.first = slices[0]
        self.series_numbers = sorted({s.series.number for s in slices if s.series.number is not None})
        self.says_tagged = any(s.says_tagged for s in slices)
        self.normal = np.cross(self.first.orientation[:3], self.first.orientation[3:])
        self.places = self._by_place()
        self.frame_count = max(map(len, self.places))
        number = str(self.series_numbers[0]) if self.series_numbers else "unnumbered"
        self.name = f"{number} ({self.first.series.description})" if self.first.series.description else number
        self.label = f"'{self.name}' ({self.first.file}, ...)"

    def _by_place(self) -> list[list[Slice]]:
        places: list[list[Slice]] = []
        last_height = -np.inf
        heights = [float(self.normal @ s.position_mm) for s in self.slices]
        for height, one in sorted(zip(heights, self.slices, strict=True), key=lambda pair: pair[0]):
            if not places or height - last_height > _SAME_PLACE_MM:
                places.append([])
            places[-1].append(one)
            last_height = height
        return places

    def repeats_a_trigger(self) -> bool:
        return any(map(_repeats_a_trigger, self.places))

    def scan(self) -> Scan:
        check_size(self.label, (*self.first.size, len(self.places)), self.frame_count)
        for place in self.places:
            if len(place) != self.frame_count:
                raise InputError(
                    f"{self.label} is incomplete: the slice of {place[0].file} has {len(place)} images, and another "
                    f"has {self.frame_count}. Export the whole series again."
                )
        grid = self._grid()
        places = [self._in_time_order(place) for place in self.places]
        spool = Spool(grid.shape, partial(_pieces, places))
        times, warnings = self._times_ms(places)
        return Scan(
            self.name,
            grid,
            tuple(
                Frame(places[0][n].file, partial(spool.read, n), _number(places[0], n), t) for n, t in enumerate(times)
            ),
            tuple(dict.fromkeys(s.file for frame in zip(*places, strict=True) for s in frame)),
            slice_thickness_mm=self.first.thickness_mm,
            tag_spacing_hint_mm=self.first.tag_spacing_mm,
            says_tagged=self.says_tagged,
            exam=self.first.series.exam,
            patient_words=self.first.series.patient_words,
            warnings=warnings,
        )

    def _grid(self) -> Grid:
        positions = np.array([place[0].position_mm for place in self.places])
        count = len(positions)
        step = (
            (positions[-1] - positions[0]) / (count - 1) if count > 1 else self.normal * (self.first.thickness_mm or 1)
        )
        gaps_mm = np.diff(positions @ self.normal)
        if count > 2 and np.ptp(gaps_mm) > max(_SAME_PLACE_MM, 0.02 * gaps_mm.min()):
            raise InputError(
                f"{self.label} has uneven gaps between its slices, from {gaps_mm.min():.3g} to {gaps_mm.max():.3g} mm "
                f"(after {self.places[int(gaps_mm.argmax())][0].file}). Export the missing slices, or give one slice "
                "at a time, as its files or as --series FOLDER@SERIES_NUMBER."
            )
        tolerance_mm = max(2 * _SAME_PLACE_MM, 0.1 * min(self.first.pixel_mm))
        along_normal = self.normal * (self.normal @ step)
        if np.linalg.norm(step - along_normal) * (count - 1) <= tolerance_mm:
            step = along_normal  # positions are rounded; a real tilt is refused below
        for number, place in enumerate(self.places):
            for one in place:
                if np.linalg.norm(one.position_mm - positions[0] - number * step) > 2 * tolerance_mm:
                    raise InputError(f"{one.file} is shifted out of the stack of '{self.name}'. {_STATE_IT}")
        affine = np.eye(4)
        affine[:3, :2] = np.reshape(self.first.orientation, (2, 3)).T * self.first.pixel_mm
        affine[:3, 2], affine[:3, 3] = step, positions[0]
        return checked_grid(self.label, (*self.first.size, count), affine)

    def _in_time_order(self, place: list[Slice]) -> list[Slice]:
        if not _repeats_a_trigger(place):
            for keys in zip(*((s.trigger_ms, *s.other_orders) for s in place), strict=True):
                if None not in keys and len(set(keys)) == len(place):
                    return [place[n] for n in np.argsort(keys)]
        if len(place) == 1:
            return place
        raise InputError(
            f"{self.label} has several images of one slice at one time, so its frames cannot be put in order. It may "
            f"hold two tag directions, or copies. {_STATE_IT}"
        )

    def _times_ms(self, places: list[list[Slice]]) -> tuple[list[float | None], tuple[str, ...]]:
        times = np.array([[s.trigger_ms for s in place] for place in places], float)
        if np.isnan(times).any() or (np.diff(times) <= 0).any():
            return [None] * self.frame_count, (f"'{self.name}' has no trigger times. Its frames are in stored order.",)
        spread_ms = np.ptp(times, axis=0).max()
        warnings: tuple[str, ...] = ()
        if self.frame_count > 1 and spread_ms > np.median(np.diff(times)) / 2:
            warnings = (f"The slices of one frame of '{self.name}' were triggered up to {spread_ms:.0f} ms apart.",)
        return np.median(times, axis=0).tolist(), warnings


def find_acquisitions(slices: Iterable[Slice]) -> list[Acquisition]:
    # Exports overlap, and bring the same image twice.
    unique = {(s.instance_uid or s.file, s.series.uid, s.position_mm, s.trigger_ms, s.other_orders): s for s in slices}
    found = [
        part
        for series in _grouped(unique.values(), lambda s: s.series.uid)
        for alike in _by_plane(series, lambda s: s)
        for part in _split_variants(Acquisition(alike))
    ]
    return sorted(_joined(found), key=lambda a: (a.series_numbers, a.name, a.first.orientation))


def _repeats_a_trigger(place: list[Slice]) -> bool:
    return 1 < len({s.trigger_ms for s in place}) < len(place)


def _split_variants(whole: Acquisition) -> list[Acquisition]:
    """One series may hold two tag directions, or two echoes."""
    for n in range(len(whole.first.variants) if whole.repeats_a_trigger() else 0):
        groups = _grouped(sorted(whole.slices, key=lambda s: s.variants[n] or 0), lambda s: s.variants[n])  # noqa: B023
        parts = [Acquisition(group) for group in groups]
        if all(len(p.places) == len(whole.places) and p.frame_count > 1 and not p.repeats_a_trigger() for p in parts):
            return parts
    return [whole]


def _joined(acquisitions: list[Acquisition]) -> Iterator[Acquisition]:
    """Some scanners make a series of each slice, or of each frame."""
    for kin in _grouped(acquisitions, lambda a: (a.first.series.exam, a.frame_count)):
        for alike in _by_plane(kin, lambda a: a.first):
            for namesakes in _grouped(alike, lambda a: re.sub(r"\d+", "", a.first.series.description)):
                if whole := _as_one(namesakes):
                    yield whole
                    continue
                for same_name in _grouped(namesakes, lambda a: a.first.series.description):
                    whole = _as_one(same_name)
                    yield from [whole] if whole else same_name


def _as_one(parts: list[Acquisition]) -> Acquisition | None:
    whole = Acquisition([s for part in parts for s in part.slices]) if len(parts) > 1 else parts[0]
    # Two tag directions of one slice may lie a hair apart, and are no stack.
    gaps_mm = np.diff([whole.normal @ place[0].position_mm for place in whole.places])
    side_by_side = bool((gaps_mm > 0.4 * (whole.first.thickness_mm or 1)).all())
    are_slices = side_by_side and len(whole.places) == len(parts) and all(len(part.places) == 1 for part in parts)
    triggers = {part.first.trigger_ms for part in parts} - {None}
    are_frames = parts[0].frame_count == 1 and len(triggers) == len(parts) == whole.frame_count
    return whole if are_slices or are_frames else None


def _by_plane(items: list[Item], slice_of: Callable[[Item], Slice]) -> list[list[Item]]:
    known: list[tuple[float, ...]] = []

    def plane(item: Item) -> int:
        one = slice_of(item)
        values = (*one.size, *one.pixel_mm, *one.orientation)
        for number, other in enumerate(known):
            if all(abs(a - b) < 1e-3 for a, b in zip(values, other, strict=True)):
                return number
        known.append(values)
        return len(known) - 1

    return _grouped(items, plane)


def _grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def _number(place: list[Slice], frame: int) -> int | None:
    return frame if place[0].file == place[-1].file else None


def _pieces(places: list[list[Slice]]) -> Iterator[Piece]:
    wanted = [(one, frame, k) for k, place in enumerate(places) for frame, one in enumerate(place)]
    for in_file in _grouped(wanted, lambda entry: entry[0].file):
        by_index = {entry[0].index_in_file: entry for entry in in_file}
        for index, image in enumerate(read_images(in_file[0][0].file)):
            if index in by_index:
                one, frame, k = by_index[index]
                yield frame, k * image.size, image * one.slope + one.intercept
