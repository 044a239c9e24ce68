"""The planes of an exam, or the one of a result, each with its wall."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...core.exam import LONG_AXIS, SHORT_AXIS
from ...core.geometry import Volume
from ...core.lazy import LazySequence
from ...core.result import Result
from ...io.exam_layout import EXAM_INFO, is_exam, read_exam
from ...io.result_folder import load_result
from ...io.result_layout import INFO
from .long_axis import LongAxisWall
from .wall import Wall


@dataclass(eq=False)
class HeartPlane:
    """One result. A stack or a volume has a ring in each of several slices."""

    name: str
    result: Result
    folder: Path | None = None
    expected_view: str | None = None
    """From how the exam's planes lie."""
    wall: Wall | LongAxisWall | None = None
    source: str | None = None
    """Of the wall: "found", "file" or "given"."""
    mask: Volume | None = None
    """The labels of a wall that was found, and is in no file yet."""
    insertion_mm: np.ndarray | None = None
    level: str | None = None
    """As the user gave it."""
    notes: list[str] = field(default_factory=list)

    @property
    def view(self) -> str | None:
        return None if self.wall is None else SHORT_AXIS if isinstance(self.wall, Wall) else LONG_AXIS


def folder_of(path: Path | str) -> Path:
    """An exam or a result may also be named by its JSON file."""
    path = Path(path)
    return path.parent if path.is_file() and path.name in (EXAM_INFO, INFO) else path


def open_planes(folder: Path) -> list[HeartPlane]:
    """Those that are complete, without their walls."""
    if not is_exam(folder):
        result = load_result(folder)
        # Not the folder's name, which may be the patient's.
        return [HeartPlane(next((one["name"] for one in result.info.get("series", [])), ""), _held(result), folder)]
    return [
        HeartPlane(str(plane.name), _held(load_result(folder / plane.folder)), folder / plane.folder, plane.view)
        for plane in read_exam(folder).finished
    ]


def _held(result: Result) -> Result:
    """A slice is small, and its frames are needed several times."""
    if 1 not in result.anatomy.grid.shape:
        return result
    held: dict[str, Any] = {
        name: LazySequence(len(frames), cache(frames.__getitem__))
        for name in ("cine", "to_reference", "from_reference", "confidence")
        if (frames := getattr(result, name))
    }
    return replace(result, **held)
