"""Tell series and frame order from the names of files that hold one frame each."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from ...core.errors import InputError

STATE_THE_SERIES = "Give each series with its own --series FILE..., with its frames in order."
# Only a time has decimals; elsewhere a point separates two numbers.
_NUMBER = re.compile(r"((?<=_t)[0-9]+\.[0-9]+|[0-9]+\.[0-9]+(?=ms)|[0-9]+)")
_FRAME_WORD = re.compile(r"(?<![a-z])(frames?|frm?|f|time|timepoint|tp?|tt|td|trigger|phase|ph|dyn|vol|volume)[-_ .]*$")
_SERIES_WORD = re.compile(r"(?<![a-z])(series|ser?|s|tags?|dir|direction|axis|run|acq|echo|e|slice|sl)[-_ .]*$")
_MOST_DIRECTIONS = 3


@dataclass(frozen=True)
class NamedSeries:
    name: str
    """What its files' names share, with their folders."""
    files: tuple[Path, ...]
    frame_numbers: tuple[int, ...] | None = None


def natural_key(text: str) -> list[str | float]:
    """Sorts 2 before 10."""
    return [float(part) if n % 2 else part for n, part in enumerate(_parts(text.casefold()))]


def group_by_name(names: Mapping[Path, str], geometry_of: Callable[[Path], Hashable]) -> list[NamedSeries]:
    """`names` are paths without suffix, from the folder that was given. A file with no kin is a series of one."""
    # dcm2niix leaves the trigger time out of a name when it is zero.
    timed = {match[1] for name in names.values() if (match := re.fullmatch(r"(.*)_t[0-9.]+", name))}
    families: dict[tuple[str, ...], dict[Path, list[str]]] = {}
    for file, name in names.items():
        parts = _parts(name + "_t0" if name in timed and name + "_t0" not in names.values() else name)
        families.setdefault(tuple(text.casefold() for text in parts[::2]), {})[file] = parts
    series = [one for family in families.values() for one in _split_family(family, geometry_of)]
    return sorted(series, key=lambda one: natural_key(one.name))


def named_like_a_frame(file_name: str, frame_name: str) -> bool:
    """Whether two names end in the same number, written the same way, as k_00 and i_00 do."""
    a, b = _parts(file_name), _parts(frame_name)
    return len(a) > 1 and len(b) > 1 and a[-2:] == b[-2:] and (a[-3][-1:] == b[-3][-1:] or len(a[-2]) > 1)


def _parts(name: str) -> list[str]:
    """Text and numbers in turn, text first and last. macOS stores an accent apart from its letter."""
    return _NUMBER.split(unicodedata.normalize("NFC", name))


def _split_family(family: dict[Path, list[str]], geometry_of: Callable[[Path], Hashable]) -> list[NamedSeries]:
    """A family's names differ in their numbers alone."""
    files = sorted(family, key=lambda file: natural_key("".join(family[file])))
    template = family[files[0]]
    columns = {n: [float(family[file][n]) for file in files] for n in range(1, len(template), 2)}
    columns = {n: values for n, values in columns.items() if len(set(values)) > 1}
    for file, following in pairwise(files):
        if all(float(family[file][n]) == float(family[following][n]) for n in columns):
            raise InputError(f"{file} and {following} are named as the same frame. Remove one. {STATE_THE_SERIES}")
    counting = _frame_columns(columns, template, [geometry_of(file) for file in files])
    if counting is None:
        raise InputError(
            f"It is not clear which number counts the frames in names such as {files[0]} and {files[-1].name}. "
            f"Put 'frame' before that number. Or: {STATE_THE_SERIES}"
        )
    groups: dict[tuple[float, ...], list[Path]] = {}
    for row, file in enumerate(files):
        groups.setdefault(tuple(values[row] for n, values in columns.items() if n not in counting), []).append(file)
    return [_named(group, family, counting) for group in groups.values()]


def _frame_columns(
    columns: dict[int, list[float]], template: list[str], geometries: list[Hashable]
) -> list[int] | None:
    """Which of the numbers that vary count frames. The others tell series apart."""
    unique = [n for n, values in columns.items() if len(set(values)) == len(values)]
    worded = [n for n in columns if _FRAME_WORD.search(template[n - 1].casefold()) or template[n + 1].startswith("ms")]
    if unique or worded or not columns:
        return sorted({*unique, *(n for n in columns if any(_in_step(columns[n], columns[m]) for m in worded))})
    candidates = list(columns)
    is_in_file_name = {n: not any("/" in text for text in template[n + 1 :: 2]) for n in columns}
    is_many = {n: len(set(values)) > _MOST_DIRECTIONS for n, values in columns.items()}
    clues: list[Callable[[int], bool]] = [
        lambda n: not _decides(columns[n], geometries) or len(set(geometries)) == 1,
        lambda n: not _SERIES_WORD.search(template[n - 1].casefold()),
        lambda n: is_in_file_name[n] and (is_many[n] or not any(is_many.values())),
    ]
    for clue in clues:
        candidates = [n for n in candidates if clue(n)] or candidates
        if all(_in_step(columns[n], columns[candidates[0]]) for n in candidates):
            return [n for n in columns if _in_step(columns[n], columns[candidates[0]])]
    return None


def _decides(a: list, b: list) -> bool:
    return len(set(zip(a, b, strict=True))) == len(set(a))


def _in_step(a: list[float], b: list[float]) -> bool:
    return _decides(a, b) and _decides(b, a)


def _named(files: list[Path], family: dict[Path, list[str]], counting: list[int]) -> NamedSeries:
    parts = list(family[files[0]])
    if len(files) == 1:
        return NamedSeries("".join(parts), tuple(files))
    for n in counting:
        parts[n] = ""
        parts[n - 1] = re.sub(f"(?i){_FRAME_WORD.pattern}", "", parts[n - 1]).rstrip("-_ .")
    numbers = [family[file][counting[0]] for file in files]
    counted = tuple(map(int, numbers)) if all(map(str.isdigit, numbers)) else None
    return NamedSeries("".join(parts).strip("-_ ./"), tuple(files), counted)
