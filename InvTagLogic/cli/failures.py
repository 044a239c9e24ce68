"""Plain words for the failures that are not faults of the program."""

from __future__ import annotations

import errno

from ..core.errors import InputError
from ..hardware.failures import is_out_of_memory


class PlanesFailed(Exception):
    """An exam ran to its end without some of its planes. The exit status is 1."""


def explain(error: BaseException) -> str | None:
    """What happened and what to do, or None for an error that deserves its traceback."""
    if isinstance(error, InputError | PlanesFailed):
        cause = str(error)
    elif isinstance(error, KeyboardInterrupt):
        cause = "Stopped."
    elif is_out_of_memory(error):
        cause = "Out of memory. Close other programs, crop the scans, or use --preset preview."
    elif isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        cause = f"The disk is full ({error.strerror}). Free some space."
    elif isinstance(error, OSError) and error.filename:
        cause = f"{error.filename}: {error.strerror}."
    else:
        return None
    return " ".join([cause, *getattr(error, "__notes__", [])])
