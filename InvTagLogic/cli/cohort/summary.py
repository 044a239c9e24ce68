"""summary.csv: a row for each study of a cohort."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from ...analysis.tables import write_csv
from ...analysis.verdicts import VERDICTS, verdicts_sentence
from ...core.errors import InputError
from ...io.output_folder import is_complete
from ...io.result_layout import read_info

SUMMARY = "summary.csv"


class Row(NamedTuple):
    study: str
    status: str
    quality: str | None = None
    peak_mean_strain: float | None = None
    peak_p95_strain: float | None = None
    peak_frame: int | None = None
    frames: int | None = None
    preset: str | None = None
    device: str | None = None
    seconds: float | None = None
    message: str = ""


def result_row(folder: Path) -> Row:
    info = read_info(folder) or {}
    verdicts = [frame["verdict"] for frame in info.get("quality", {}).get("frames", [])]
    strain = info.get("strain", {}).get("measures", {}).get("max_principal", {})
    means, highs = ([value or 0.0 for value in strain.get(name, [])] for name in ("mean", "p95"))
    return Row(
        folder.name,
        "complete",
        max(verdicts, key=VERDICTS.index, default=None),
        max(means, default=None),
        max(highs, default=None),
        means.index(max(means)) if means else None,
        info.get("frames"),
        info.get("settings", {}).get("preset"),
        info.get("device"),
        info.get("seconds"),
        " ".join([verdicts_sentence(info), *info.get("warnings", [])]).strip(),
    )


def earlier_rows(out: Path) -> dict[str, Row]:
    """Of the results that are in the folder already, so that a cohort can be run in parts."""
    file = out / SUMMARY
    if os.path.lexists(file) and not (file.is_file() and b"study,status,quality," in file.read_bytes()[:40]):
        raise InputError(f"{file} is in the way, and is not as InvTag wrote it. Move it, or choose another folder.")
    return {folder.name: result_row(folder) for folder in out.glob("*") if is_complete(folder)}


def write_summary(rows: Mapping[str, Row], out: Path) -> None:
    write_csv([rows[name] for name in sorted(rows)], out / SUMMARY)
