"""Open a result folder."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.geometry import Volume
from ..core.lazy import LazySequence
from .limits import MAX_FRAMES
from .result_layout import (
    ANATOMY,
    CINE,
    CONFIDENCE,
    FORMAT,
    FROM_REFERENCE,
    INFO,
    TO_REFERENCE,
    WORK,
    listed_files,
    read_info,
)
from .savable_result import SavableResult
from .volumes import read_volume, volume_suffix


def load_result(folder: str | Path) -> SavableResult:
    """Open a finished result. Frames and extras are read when asked for."""
    folder = Path(folder).absolute()
    if folder.name == INFO:
        folder = folder.parent
    info = _finished_info(folder)
    count = info["frames"]
    core = [ANATOMY, *(name.format(n) for name in (CINE, TO_REFERENCE, FROM_REFERENCE) for n in range(count))]
    for name in core:
        if not (folder / name).is_file():
            raise InputError(f"{folder / name} is missing from the result. Copy the whole folder again.")

    def frames(name: str) -> Sequence[Volume]:
        return LazySequence(count, lambda n: read_volume(folder / name.format(n)))

    has_confidence = all((folder / CONFIDENCE.format(n)).is_file() for n in range(count))
    core += [CONFIDENCE.format(n) for n in range(count) if has_confidence]
    extras = [name for name in listed_files(info) if name not in core and (folder / name).is_file()]
    return SavableResult(
        read_volume(folder / ANATOMY),
        frames(CINE),
        frames(TO_REFERENCE),
        frames(FROM_REFERENCE),
        info,
        {name: partial(_read_extra, folder / name) for name in extras},
        frames(CONFIDENCE) if has_confidence else None,
    )


def _finished_info(folder: Path) -> dict[str, Any]:
    info = read_info(folder)
    if info is None and not (folder / WORK).is_dir():
        raise InputError(f"{folder} is not a result: it has no readable {INFO}. Give the --out folder of a run.")
    if info is not None and info["format"] > FORMAT:
        raise InputError(f"{folder} is in format {info['format']}, and this version reads {FORMAT}. Update InvTag.")
    if info is None or info["status"] != "complete":
        raise InputError(f"{folder} holds an unfinished run. Start the same reconstruction again to finish it.")
    if not isinstance(info.get("frames"), int) or not 0 < info["frames"] <= MAX_FRAMES:
        raise InputError(f"{folder / INFO} gives no usable number of frames. Copy the result again.")
    return info


def _read_extra(path: Path) -> Volume | str:
    return read_volume(path) if volume_suffix(path) else path.read_bytes().decode("utf-8", "replace")
