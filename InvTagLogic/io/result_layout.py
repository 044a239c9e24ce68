"""The names in a result folder, and its result.json."""

from __future__ import annotations

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import write_text

FORMAT = 1
INFO = "result.json"
ANATOMY = "anatomy.nrrd"
CINE = "cine/frame_{:02}.nrrd"
TO_REFERENCE = "motion/to_reference_{:02}.nrrd"
FROM_REFERENCE = "motion/from_reference_{:02}.nrrd"
CONFIDENCE = "confidence/frame_{:02}.nrrd"
WORK = ".invtag"
"""Holds the lock, the checkpoints and the files being written. A run that finishes removes it."""


def read_info(folder: Path) -> dict[str, Any] | None:
    """The folder's result.json, finished or not; None if it has none of ours."""
    try:
        info = json.loads((folder / INFO).read_bytes())
    except (OSError, ValueError):
        return None
    return info if isinstance(info, dict) and isinstance(info.get("format"), int) and "status" in info else None


def write_info(info: dict[str, Any], status: str, contents: list[str], folder: Path) -> None:
    ours = {"format": FORMAT, "status": status}
    write_text(json.dumps(_plain(ours | info | ours | {"contents": contents}), indent=1) + "\n", folder / INFO)


def listed_files(info: dict[str, Any] | None) -> list[str]:
    """The files that were written with a result.json. Folders get passed around, so none may lead outside."""
    contents = (info or {}).get("contents")
    return [name for name in contents if is_inner_path(name)] if isinstance(contents, list) else []


def is_inner_path(name: object) -> bool:
    return isinstance(name, str) and re.fullmatch(r"\w[\w .-]*(/\w[\w .-]*)*", name) is not None


def _plain(value: Any) -> Any:
    """As strict JSON takes it: no numpy types, null for NaN, and of a path only its last part."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.name if isinstance(value, Path) else value
