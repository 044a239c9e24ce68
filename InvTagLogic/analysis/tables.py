"""Tidy CSV files that are safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import math
from collections.abc import Sequence
from io import StringIO
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..io.atomic import write_text

FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(rows: Sequence[Any], path: Path | str) -> None:
    """Named tuples of one kind, under their field names. A missing value is an empty cell."""
    path = Path(path)
    table = StringIO()
    csv.writer(table).writerows([rows[0]._fields, *([_cell(value) for value in row] for row in rows)])
    try:
        # Without the byte order mark, Excel garbles names that are not ASCII.
        write_text("\ufeff" + table.getvalue(), path)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Close it, or choose another file.") from error


def _cell(value: object) -> object:
    if isinstance(value, str):
        # Some spreadsheets also split cells at semicolons, tabs and line breaks, quoted or not.
        parts = " ".join(value.split()).split(";")
        return ";".join("'" + part if part.lstrip(' "').startswith(FORMULA_STARTS) else part for part in parts)
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    return value
