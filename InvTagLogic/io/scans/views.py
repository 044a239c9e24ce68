"""What each plane of an exam is called, and how it lies to the heart."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ...core.exam import LONG_AXIS, SHORT_AXIS, UNKNOWN_VIEW
from .planes import Group, is_planar

_TYPICAL_LONG_AXIS_LPS = np.array([1.0, -1, -1]) / 3**0.5
"""The apex points left, forward and down."""
_ALONG, _ACROSS, _NEAR_TYPICAL = np.cos(np.radians([20, 65, 35]))
_SHORT_WORDS = re.compile(r"(?<![a-z])(sax?|sx|short[-_ ]?ax[a-z]*|kurze?[-_ ]?achse|petit[-_ ]?axe)(?![a-z])")
_LONG_WORDS = re.compile(
    r"(?<![a-z])([hv]?la|lax|lvot|long[-_ ]?ax[a-z]*|[234][-_ ]?(ch?|cv|chamber)|ch[234])(?![a-z])"
)
_IDLE_WORDS = {"cine", "tag", "tags", "tagged", "tagging", "grid"}
_RESERVED_ON_WINDOWS = re.compile(r"(?i)con|prn|aux|nul|(com|lpt)\d")
_LONGEST_NAME = 48


def views_of(groups: Sequence[Group]) -> list[str]:
    """The heart's long axis is the normal with most in its favour: names, parallel levels, and a typical direction."""
    flat = [group for group in groups if is_planar(group)]
    named = {id(group): _named_view(group) for group in flat}

    def merit(axis: np.ndarray) -> float:
        along = [group for group in flat if abs(group[0].normal @ axis) > _ALONG]
        across = [group for group in flat if abs(group[0].normal @ axis) < _ACROSS]
        names = [named[id(group)] for group in along]
        has_levels = bool(across) and sum(group[0].shape[2] for group in along) > 1
        is_typical = abs(axis @ _TYPICAL_LONG_AXIS_LPS) > _NEAR_TYPICAL
        return 2 * ((SHORT_AXIS in names) - (LONG_AXIS in names)) + 1.5 * has_levels + is_typical

    axis = max((group[0].normal for group in flat), key=merit, default=None)
    is_known = axis is not None and merit(axis) >= 1

    def view(group: Group) -> str:
        if id(group) not in named:
            return UNKNOWN_VIEW
        cosine = abs(group[0].normal @ axis) if is_known else np.nan
        return SHORT_AXIS if cosine > _ALONG else LONG_AXIS if cosine < _ACROSS else named[id(group)]

    return [view(group) for group in groups]


def _named_view(group: Group) -> str:
    text = " ".join(one.description for one in group).casefold()
    is_short, is_long = bool(_SHORT_WORDS.search(text)), bool(_LONG_WORDS.search(text))
    return UNKNOWN_VIEW if is_short == is_long else SHORT_AXIS if is_short else LONG_AXIS


def names_of(groups: Sequence[Group], redact: Callable[[str], str]) -> list[str]:
    """The words that a plane's series share, fit to be a folder's name on any system."""
    return made_unique([folder_name([redact(one.description) for one in group]) for group in groups])


def folder_name(descriptions: Sequence[str]) -> str:
    plain = (unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode() for text in descriptions)
    first, *others = (re.findall(r"[A-Za-z0-9]+", text) for text in plain)
    shared = [word for word in first if all(word in other for other in others)]
    name = "_".join(word for word in shared if word.lower() not in _IDLE_WORDS)[:_LONGEST_NAME].strip("_")
    return f"plane_{name}".strip("_") if not name or _RESERVED_ON_WINDOWS.fullmatch(name) else name


def made_unique(names: list[str]) -> list[str]:
    counts, unique = Counter(name.lower() for name in names), []
    taken = {name for name, count in counts.items() if count == 1}
    for name in names:
        if counts[name.lower()] > 1:
            name = next(f"{name}_{n}" for n in range(1, len(names) + 2) if f"{name}_{n}".lower() not in taken)
            taken.add(name.lower())
        unique.append(name)
    return unique
