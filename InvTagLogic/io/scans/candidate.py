"""A series that may or may not be used. Its pixels are read only as far as it takes to decide."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.geometry import Grid
from ...core.study import THICK_RATIO
from .dicom_series import Acquisition, stacked
from .frame_times import MISSING
from .scan import Frame, Scan, checked_grid
from .tag_pattern import LONGEST_PERIOD_MM, TagPattern, find_pattern


class Candidate:
    def __init__(self, source: Scan | Acquisition, parts: Iterable[Candidate] = ()) -> None:
        self.source, self.name, self.label, self.says_tagged = source, source.name, source.label, source.says_tagged
        self.parts = tuple(parts) or (self,)
        """The series as they were found: those that this one was stacked from, or the one that it is a slice of."""
        self.damage = next((part.damage for part in parts if part.damage), None)
        """Of a file that belongs to it."""
        self.is_forced = any(part.is_forced for part in parts)
        self.is_unreadable = False
        if isinstance(source, Scan):
            self.files, self.frame_count, self.shape = source.files, len(source.frames), source.grid.shape
            self.description, self.uid, self.examination = source.name, "", source.examination
            self.provenance, self.numbers = source.provenance, [int(n) for n in [source.provenance.series_number] if n]
        else:
            self.files, self.frame_count = tuple(dict.fromkeys(one.file for one in source.slices)), source.frame_count
            self.shape, facts = (*source.first.size, len(source.places)), source.first.series
            self.description, self.uid, self.examination = facts.description, facts.uid, facts.examination
            self.provenance, self.numbers = min(one.provenance for one in source.slices), source.series_numbers

    damage: InputError | None
    is_forced: bool
    parts: tuple[Candidate, ...]

    @property
    def is_dicom(self) -> bool:
        return isinstance(self.source, Acquisition)

    @property
    def folder(self) -> Path:
        return self.files[0].parent

    @property
    def is_slice(self) -> bool:
        return self.shape[2] == 1

    @property
    def is_thick(self) -> bool:
        return self.is_slice or self.grid.spacing_mm[2] > THICK_RATIO * self.grid.spacing_mm.min()

    @cached_property
    def grid(self) -> Grid:
        """Rough for an uneven stack, and a speck for a header whose geometry `scan` refuses."""
        if isinstance(self.source, Scan):
            return self.source.grid
        with suppress(InputError), np.errstate(all="ignore"):
            return checked_grid(self.label, self.shape, self.source.rough_grid.affine)
        return Grid(self.shape, np.diag([1e-3, 1e-3, 1e-3, 1]))

    @cached_property
    def normal(self) -> np.ndarray:
        return self.grid.axes[:, 2]

    @cached_property
    def centre_mm(self) -> np.ndarray:
        return self.grid.centre_mm

    def scan(self) -> Scan:
        if self.damage:
            raise self.damage
        return self.source if isinstance(self.source, Scan) else self.source.scan()

    @property
    def is_sound(self) -> bool:
        return self._warnings is not None

    @property
    def is_whole(self) -> bool:
        return self._warnings is not None and not any(MISSING in warning for warning in self._warnings)

    @cached_property
    def _warnings(self) -> tuple[str, ...] | None:
        try:
            return self.scan().warnings
        except InputError:
            return None

    def frame(self, number: int) -> np.ndarray:
        if isinstance(self.source, Scan):
            return self.source.frames[number].read()
        return np.concatenate([self.source.image(k, number) for k in range(self.shape[2])], axis=2)

    def image(self, k: int, number: int) -> np.ndarray:
        return self.frame(number)[:, :, k : k + 1] if isinstance(self.source, Scan) else self.source.image(k, number)

    def thumbnail(self) -> np.ndarray:
        try:
            return np.nan_to_num(self.image(self.shape[2] // 2, 0)[:, :, 0].T, posinf=0, neginf=0)
        except InputError:
            return np.zeros(self.shape[1::-1], np.float32)

    @cached_property
    def pattern(self) -> TagPattern:
        """Thick slices are looked at one by one, since each may have been tagged anew."""
        if self.frame_count == 1:
            return TagPattern(None)
        count, seen = self.shape[2], []
        for pattern in self._slice_patterns() if self.is_thick else ():
            if pattern.tagged:
                return pattern
            seen.append(pattern)
        if not self.is_thick or (count > 1 and 2 * self.grid.spacing_mm[2] < LONGEST_PERIOD_MM):
            whole = self._pattern(self.frame, self.grid)
            if whole.tagged or not seen:
                return whole
        return next((one for one in seen if one.tagged is None), seen[0])

    def _slice_patterns(self) -> Iterator[TagPattern]:
        """Series of their own may share a name with untagged ones, so each is looked at. Else a few slices tell."""
        count = self.shape[2]
        if len(self.parts) > 1:
            return (part.pattern for part in self.parts)
        some = dict.fromkeys([count // 2, count // 4, 3 * count // 4])
        return (self._pattern(partial(self.image, k), _slice_grid(self.grid, k)) for k in some)

    def _pattern(self, read: Callable[[int], np.ndarray], grid: Grid) -> TagPattern:
        def readable(number: int) -> np.ndarray:
            """A damaged or blank frame must not pass a series off as untagged."""
            with suppress(InputError):
                if (voxels := read(number)).any():
                    return voxels
            return read(number + 1 if number + 1 < self.frame_count else number - 1)

        try:
            return find_pattern(readable, self.frame_count, grid)
        except InputError:
            self.is_unreadable = True
            return TagPattern(None)

    def slices(self) -> list[Candidate]:
        if self.is_slice or len(self.parts) > 1:
            return [self] if self.is_slice else list(self.parts)
        if isinstance(self.source, Scan):
            sources: list[Scan | Acquisition] = [_slice_of(self.source, k) for k in range(self.shape[2])]
        else:
            sources = list(self.source.by_slice())
        return [Candidate(source, self.parts) for source in sources]


def stacks_of(parts: list[Candidate]) -> list[Candidate]:
    """With the slices that are series of their own joined, where their names and places say so."""
    by_source = {one.source: one for one in parts}
    stacks = [one for one in parts if not one.is_dicom]
    for whole, own in stacked([source for source in by_source if isinstance(source, Acquisition)]):
        stacks.append(by_source[whole] if len(own) == 1 else Candidate(whole, [by_source[one] for one in own]))
    order = {one: n for n, one in enumerate(parts)}
    return sorted(stacks, key=lambda stack: min(order[part] for part in stack.parts))


def _slice_grid(grid: Grid, k: int) -> Grid:
    return Grid.from_axes((*grid.shape[:2], 1), grid.axes, grid.spacing_mm, grid.positions(np.array([0, 0, k])))


def _slice_of(scan: Scan, k: int) -> Scan:
    def read(frame: Frame) -> np.ndarray:
        return frame.read()[:, :, k : k + 1].copy(order="F")

    frames = tuple(replace(frame, read=partial(read, frame)) for frame in scan.frames)
    return replace(scan, name=f"{scan.name} slice {k + 1}", grid=_slice_grid(scan.grid, k), frames=frames)
