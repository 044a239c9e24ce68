"""Making room for files that the user asked for, without losing any."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ..core.errors import InputError


def prepare_outputs(paths: Sequence[Path], overwrite: bool) -> None:
    """Make the folder that `paths` share."""
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists already. Choose another folder, or replace it with --overwrite.")
    try:
        paths[0].parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {paths[0].parent} cannot be made ({error.strerror}). Choose another.") from error
