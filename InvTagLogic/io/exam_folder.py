"""The folder of an exam's run: which planes it holds already, and that they are all of the same scans."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.study import Study
from .exam_layout import COMPLETE, EXAM_INFO, is_exam, read_exam
from .output_folder import is_complete
from .result_layout import INFO, listed_files, read_info

REPORT = "report.html"
DIGESTS = "input_digests"
"""The field of a plane's result.json that tells what it was made from."""
_WALL = "wall.seg.nrrd"


def is_finished(folder: Path) -> bool:
    """A whole result, or an exam with all its planes and its report."""
    with suppress(InputError):
        exam = read_exam(folder)
        parts_are_whole = all(is_complete(folder / plane.folder) for plane in exam.planes)
        return exam.status == COMPLETE and parts_are_whole and (folder / REPORT).is_file()
    return is_complete(folder)


def scans_digest(study: Study) -> str:
    return _digest([[s.grid.shape, s.grid.affine.round(4).tolist(), s.voxel_digest()] for s in study.series])


def settings_digest(settings: Mapping[str, Any]) -> str:
    """Of a prior's file only the name counts, so that it may move."""
    return _digest({**settings, "prior": Path(settings.get("prior") or "").name, "start": "start" in settings})


def finished_planes(folder: Path, scans: Mapping[str, str], wanted: Mapping[str, str], overwrite: bool) -> set[str]:
    """Makes the folder ready for a run, and gives the planes whose results stay as they are.

    `scans` has the digest of every plane of the exam, and `wanted` that of the settings for those to be run.
    """
    if read_info(folder) is not None:
        raise InputError(f"{folder} holds the result of one study, and this is an exam. Choose another folder.")
    if is_exam(folder):
        read_exam(folder)
    elif blockers := [name for name in (EXAM_INFO, REPORT) if os.path.lexists(folder / name)]:
        raise InputError(f"{folder / blockers[0]} is in the way, and InvTag did not write it. Choose another folder.")
    held = {path.name: (read_info(path) or {}).get(DIGESTS, {}) for path in folder.glob("*") if is_complete(path)}
    held = {name: digests for name, digests in held.items() if digests or name in wanted}
    ours = {name for name, digests in held.items() if name in scans and digests.get("scans") == scans[name]}
    done = {name for name in ours if name not in wanted or held[name].get("settings") == wanted[name]}
    others = sorted(name for name in held if name not in done and (name in wanted or not ours))
    if others and not overwrite:
        raise InputError(
            f"{folder / others[0]} already holds a result of other {'settings' if others[0] in ours else 'scans'}. "
            "Choose another folder, or replace it with --overwrite."
        )
    for name in set(others) - ours:
        _set_wall_aside(folder / name)
        if name not in wanted:
            _remove_result(folder / name)
    return done - set(wanted) if overwrite else done


def _set_wall_aside(plane: Path) -> None:
    """It is the user's work, but was drawn on other scans."""
    if (plane / _WALL).exists():
        names = (plane / f"earlier_{number}_{_WALL}" for number in range(1, 1000))
        (plane / _WALL).rename(next(name for name in names if not name.exists()))


def _remove_result(plane: Path) -> None:
    files = [plane / name for name in (*listed_files(read_info(plane)), INFO)]
    for file in files:
        if file.parent.resolve().is_relative_to(plane.resolve()):
            file.unlink(missing_ok=True)
    for emptied in sorted({file.parent for file in files}, reverse=True):
        with suppress(OSError):
            emptied.rmdir()


def _digest(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:24]
