"""Sort DICOM slices into series, frames and stacks."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cache, cached_property, partial
from typing import TypeVar

import numpy as np

from ...core.errors import InputError
from ...core.geometry import Grid
from ...core.study import frame_digest
from .dicom_header import SAME_LAYOUT, Slice
from .dicom_pixels import read_images
from .frame_times import lost_image_warnings
from .scan import Frame, Scan, check_size, checked_grid, series_name
from .spool import Piece, Spool

Item = TypeVar("Item")
_SAME_PLACE_MM = 0.05
_STATE_IT = "Give each series with its own --series, as its files or as FOLDER@SERIES_NUMBER."


class Acquisition:
    """Slices of one orientation and size that belong together."""

    def __init__(self, slices: list[Slice], addition: str = "") -> None:
        self.slices = slices
        self.first = slices[0]
        self.series_numbers = sorted({s.series.number for s in slices if s.series.number is not None})
        self.says_tagged = any(s.says_tagged for s in slices)
        ax, ay, az, bx, by, bz = self.first.orientation
        self.normal = np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])
        self.places = self._by_place()
        self.frame_count = max(map(len, self.places))
        self.name = series_name(min(self.series_numbers, default=None), self.first.series.description) + addition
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

    @cached_property
    def rough_grid(self) -> Grid:
        """From the first slice to the last, whether or not they make a stack."""
        reach_mm = self.normal @ np.subtract(self.places[-1][0].position_mm, self.places[0][0].position_mm)
        step_mm = reach_mm / (len(self.places) - 1) if len(self.places) > 1 else self.first.thickness_mm or 1
        return Grid((*self.first.size, len(self.places)), self._affine(self.normal * step_mm))

    def image(self, place: int, frame: int) -> np.ndarray:
        """One slice of a frame, as (i, j, 1), without reading the rest."""
        images = self.places[place]
        in_order = _time_order(images) or sorted(images, key=lambda one: one.trigger_ms or 0)
        return _read(in_order[min(frame, len(images) - 1)])

    def by_slice(self) -> list[Acquisition]:
        return [
            Acquisition(part.slices, f" slice {number}")
            for number, place in enumerate(self.places, 1)
            for part in _split_variants(Acquisition(place))
        ]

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
        files = tuple(dict.fromkeys(s.file for frame in zip(*places, strict=True) for s in frame))
        if len(places) == 1 and len(files) == self.frame_count:
            readers = [partial(_read, one) for one in places[0]]
        else:
            spool = Spool(grid.shape, partial(_pieces, places))
            readers = [partial(spool.read, n) for n in range(self.frame_count)]
        times, warnings = self._times_ms(places)
        counters = min(([s.other_orders[-1] for s in place] for place in places), key=lambda own: own[0] or 0)
        warnings += lost_image_warnings(self.name, times, self.first.stated_frames, counters)
        return Scan(
            self.name,
            grid,
            tuple(Frame(places[0][n].file, readers[n], _number(places[0], n), t) for n, t in enumerate(times)),
            files,
            slice_thickness_mm=self.first.thickness_mm,
            tag_spacing_hint_mm=self.first.tag_spacing_mm,
            says_tagged=self.says_tagged,
            exam=self.first.series.exam,
            patient_words=self.first.series.patient_words,
            warnings=warnings,
            examination=self.first.series.examination,
            provenance=places[0][0].provenance,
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
        return checked_grid(self.label, (*self.first.size, count), self._affine(step))

    def _affine(self, step: np.ndarray) -> np.ndarray:
        affine = np.eye(4)
        affine[:3, :2] = np.reshape(self.first.orientation, (2, 3)).T * self.first.pixel_mm
        affine[:3, 2], affine[:3, 3] = step, self.places[0][0].position_mm
        return affine

    def _in_time_order(self, place: list[Slice]) -> list[Slice]:
        if in_order := _time_order(place):
            return in_order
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
    return sorted((whole for whole, _ in stacked(find_cines(slices))), key=_order)


def find_cines(slices: Iterable[Slice]) -> list[Acquisition]:
    """The frames of each slice or stack. Slices that are series of their own stay apart."""
    found = [
        part
        for series in _grouped(_without_doubles(slices), lambda s: (*_examination(s), s.series.uid, s.series.number))
        for alike in _by_plane(series, lambda s: s)
        for part in _split_variants(Acquisition(alike))
    ]
    cines = [one for one in found if one.frame_count > 1]
    # Some scanners make a series of each frame, and some anonymisers of each image.
    stills = [one for one in found if one.frame_count == 1]
    for kin in _grouped(stills, lambda a: _examination(a.first)):
        for alike in _by_plane(kin, lambda a: a.first):
            for namesakes in _grouped(alike, _description_without_numbers):
                cines += _frames_joined(namesakes)
    return sorted(cines, key=_order)


def stacked(cines: list[Acquisition]) -> Iterator[tuple[Acquisition, list[Acquisition]]]:
    """Some scanners make a series of each slice. Gives each stack with its parts; what joins none is its own part."""
    for kin in _grouped(cines, lambda a: (*_examination(a.first), a.frame_count)):
        for alike in _by_plane(kin, lambda a: a.first):
            for namesakes in _grouped(alike, _description_without_numbers):
                groups = [namesakes] if _are_a_stack(namesakes) else _grouped(namesakes, _description)
                for parts in groups:
                    yield from [(_merged(parts), parts)] if _are_a_stack(parts) else [(one, [one]) for one in parts]


def _order(one: Acquisition) -> tuple:
    return one.series_numbers, one.name, one.first.orientation


def _examination(one: Slice) -> tuple[str, ...]:
    return one.series.exam, *one.series.examination.key


def _description(one: Acquisition) -> str:
    return one.first.series.description


def _description_without_numbers(one: Acquisition) -> str:
    return re.sub(r"\d+", "", _description(one))


def _without_doubles(slices: Iterable[Slice]) -> Iterator[Slice]:
    """Exports overlap, and bring the same image twice. After an anonymiser, only the pixels can tell."""
    for alike in _grouped(slices, lambda s: (s.series, s.position_mm, s.orientation, s.trigger_ms, s.other_orders)):
        yield from alike if len(alike) == 1 else {_content(one): one for one in alike}.values()


def _content(one: Slice) -> Hashable:
    try:
        return frame_digest(_read(one))
    except InputError:
        return one.instance_uid or one.file


def _time_order(place: list[Slice]) -> list[Slice] | None:
    if not _repeats_a_trigger(place):
        for keys in zip(*((s.trigger_ms, *s.other_orders) for s in place), strict=True):
            if None not in keys and len(set(keys)) == len(place):
                return [place[n] for n in np.argsort(keys)]
    return place if len(place) == 1 else None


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


def _frames_joined(stills: list[Acquisition]) -> Iterator[Acquisition]:
    if _are_frames(stills):
        yield _merged(stills)
        return
    for same_name in _grouped(stills, _description):
        if _are_frames(same_name):
            yield _merged(same_name)
            continue
        for same_number in _grouped(same_name, lambda a: a.first.series.number):
            yield from _split_variants(_merged(same_number))


def _are_frames(stills: list[Acquisition]) -> bool:
    whole = _merged(stills)
    triggers = [[one.trigger_ms for one in place] for place in whole.places]
    return whole.frame_count > 1 and all(None not in own and len(set(own)) == len(own) for own in triggers)


def _are_a_stack(parts: list[Acquisition]) -> bool:
    if len(parts) == 1 or any(len(part.places) > 1 for part in parts):
        return False
    # Two tag directions of one slice may lie a hair apart, and are no stack.
    gaps_mm = np.diff(sorted(parts[0].normal @ part.first.position_mm for part in parts))
    return bool((gaps_mm > 0.4 * (parts[0].first.thickness_mm or 1)).all())


def _merged(parts: list[Acquisition]) -> Acquisition:
    return Acquisition([s for part in parts for s in part.slices]) if len(parts) > 1 else parts[0]


def _by_plane(items: list[Item], slice_of: Callable[[Item], Slice]) -> list[list[Item]]:
    known: list[tuple[float, ...]] = []

    @cache
    def plane(values: tuple[float, ...]) -> int:
        if known and (alike := np.flatnonzero(np.abs(np.subtract(known, values)).max(axis=1) < SAME_LAYOUT)).size:
            return int(alike[0])
        known.append(values)
        return len(known) - 1

    return _grouped(items, lambda item: plane(slice_of(item).layout))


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
        for index, image in zip(sorted(by_index), read_images(in_file[0][0].file, by_index), strict=True):
            one, frame, k = by_index[index]
            yield frame, k * image.size, image * one.slope + one.intercept


def _read(one: Slice) -> np.ndarray:
    image = next(read_images(one.file, [one.index_in_file]))
    return (image * one.slope + one.intercept).astype(np.float32).T[..., None]
