"""Folders that a command may fill and refill, because it made them."""

from __future__ import annotations

from pathlib import Path

from ..core.errors import InputError


def take_folder(folder: Path, command: str) -> None:
    """Accept a folder only if it is new, empty, or marked by an earlier run of the same command."""
    marker = folder / f".invtag-{command}"
    if not marker.is_file() and any(folder.glob("*")):
        raise InputError(f"{folder} holds files that `invtag {command}` did not write. Choose a new folder with --out.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        marker.touch()
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error.strerror}). Choose another folder with --out.") from error
