"""Which DICOM study a result folder was made from. Results name no patient, so this is kept as digests only."""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from pathlib import Path

from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError
from InvTagLogic.io.result_layout import read_info

from .Walls import WALL_FILE

_FILE = "study.sha256"


def record(folder: Path, studyUID: str) -> None:
    with suppress(OSError):  # without it, the result merely opens under no patient
        (folder / _FILE).write_text(f"{_resultDigest(folder)} {_digest(_resultDigest(folder) + studyUID)}\n", "ascii")


def findStudy(folder: Path, studyUIDs: list[str]) -> str | None:
    """The one that the result is of; "" if it is of none of them; None if the folder does not tell."""
    try:
        result, study = (folder / _FILE).read_text("ascii").split()
    except (OSError, ValueError):
        return None
    if result != _resultDigest(folder):  # another run has replaced the result since
        return None
    return next((uid for uid in studyUIDs if _digest(result + uid) == study), "")


def requireStudy(folder: Path, studyUID: str) -> None:
    """Raises InputError if the result there, or a plane of the exam there, is known to be of another study."""
    if any(findStudy(file.parent, [studyUID]) == "" for file in [*folder.glob(_FILE), *folder.glob(f"*/{_FILE}")]):
        raise InputError(_("{folder} was made from another study than the chosen scans.").format(folder=folder))


def setForeignWallsAside(folder: Path, studyUID: str) -> None:
    """Before a result is replaced. The engine would take a wall that it finds there for the new patient's."""
    for wall in [*folder.glob(WALL_FILE), *folder.glob(f"*/{WALL_FILE}")]:
        if read_info(wall.parent) and not findStudy(wall.parent, [studyUID]):
            wall.replace(wall.with_name(f"earlier-{WALL_FILE}"))


def _resultDigest(folder: Path) -> str:
    return _digest(json.dumps(read_info(folder)))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
