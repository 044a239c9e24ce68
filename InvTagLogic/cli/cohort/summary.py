"""summary.csv: a row for each study of a cohort."""

from __future__ import annotations

import csv
import json
import os
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from ... import __version__
from ...analysis.tables import write_csv
from ...analysis.verdicts import VERDICTS, verdicts_sentence
from ...core.errors import InputError
from ...io.atomic import atomic_file, write_text
from ...io.exam_folder import is_finished
from ...io.exam_layout import EXAM_INFO, FAILED, is_exam, read_exam
from ...io.result_layout import INFO, WORK, read_info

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
    planes: int | None = None
    gcs_percent: float | None = None
    gls_percent: float | None = None
    grs_percent: float | None = None
    twist_deg: float | None = None
    torsion_deg_per_cm: float | None = None


def result_row(folder: Path, failure: str | None = None) -> Row:
    """An exam's row has the worst or highest of its finished planes, also where others failed."""
    infos = [] if failure and not _has_failed_planes(folder) else list(_results(folder).values())
    if not infos:
        return Row(folder.name, FAILED, message=failure or "")
    verdicts = [frame["verdict"] for info in infos for frame in info.get("quality", {}).get("frames", [])]
    strains = [info.get("strain", {}).get("measures", {}).get("max_principal", {}) for info in infos]
    means = [(value or 0.0, -frame) for strain in strains for frame, value in enumerate(strain.get("mean", []))]
    highs = [value or 0.0 for strain in strains for value in strain.get("p95", [])]
    warnings = [*(read_exam(folder).warnings if is_exam(folder) else ()), *(w for i in infos for w in i["warnings"])]
    try:
        numbers = _heart_numbers(folder)
    except InputError as error:  # such as a wall that was saved wrongly
        numbers, warnings = {}, [*warnings, str(error)]
    return Row(
        folder.name,
        FAILED if failure else "complete",
        max(verdicts, key=VERDICTS.index, default=None),
        max(means)[0] if means else None,
        max(highs, default=None),
        -max(means)[1] if means else None,
        max(info.get("frames", 0) for info in infos),
        infos[0].get("settings", {}).get("preset"),
        infos[0].get("device"),
        sum(info.get("seconds", 0) for info in infos),
        " ".join([failure or "", outcome_sentence(folder), *dict.fromkeys(warnings)]).strip(),
        len(infos),
        **numbers,
    )


def _heart_numbers(folder: Path) -> dict[str, Any]:
    """Remembered until a result or a wall changes: finding the walls takes seconds, and a cohort has many."""
    from ...analysis.cardiac.folder import global_numbers
    from ...analysis.cardiac.wall_file import WALL_FILE

    sources = sorted(file for name in (INFO, WALL_FILE, EXAM_INFO) for file in folder.rglob(name))
    stamp = [__version__, *(f"{file.relative_to(folder)} {file.stat().st_mtime_ns}" for file in sources)]
    cache = folder.parent / WORK / f"{folder.name}.json"
    with suppress(OSError, ValueError, KeyError):
        if (kept := json.loads(cache.read_bytes()))["stamp"] == stamp:
            return kept["numbers"]
    numbers = global_numbers(folder)
    with suppress(OSError, InputError):
        write_text(json.dumps({"stamp": stamp, "numbers": numbers}), cache)
    return numbers


def outcome_sentence(folder: Path) -> str:
    return " ".join(f"{name}{': ' * bool(name)}{verdicts_sentence(info)}" for name, info in _results(folder).items())


def _results(folder: Path) -> dict[str, dict[str, Any]]:
    """The result.json of each finished plane; under "" for a single study."""
    places = {plane.name: folder / plane.folder for plane in read_exam(folder).finished} if is_exam(folder) else None
    infos = {name: read_info(place) for name, place in ({"": folder} if places is None else places).items()}
    return {name: {"warnings": []} | info for name, info in infos.items() if info}


def _has_failed_planes(folder: Path) -> bool:
    with suppress(InputError):
        return read_exam(folder).status == FAILED
    return False


def earlier_rows(out: Path) -> dict[str, Row]:
    """Of the results that are in the folder already, so that a cohort can be run in parts."""
    file = out / SUMMARY
    if os.path.lexists(file):
        columns = _columns(file) if file.is_file() else []
        if not {"study", "status", "quality"} <= set(columns):
            raise InputError(f"{file} is in the way, and is not InvTag's table. Move it, or choose another folder.")
        if not set(columns) <= set(Row._fields):
            _keep_copy(file)
    return {folder.name: result_row(folder) for folder in out.glob("*") if is_finished(folder)}


def _columns(file: Path) -> list[str]:
    """A spreadsheet may change the encoding, the separator, the quotes and the order."""
    with file.open("rb") as stream:
        start = stream.read(1 << 16)
    lines = start.decode(json.detect_encoding(start), "ignore").splitlines()
    header = next((line for line in lines if not re.fullmatch(r'"?sep=."?|[\s,;"]*', line)), "")
    cells = next(csv.reader([header.replace("\0", "")], delimiter=max(",;\t|", key=header.count)), [])
    return [name for cell in cells if (name := cell.strip().lower())]


def _keep_copy(file: Path) -> None:
    """The table is written anew from the results, which would lose the columns that a user added."""
    names = (file.with_name(f"summary-edited-{number}.csv") for number in count(1))
    with atomic_file(copy := next(name for name in names if not os.path.lexists(name))) as stream:
        stream.write(file.read_bytes())
    print(f"{file} has columns of your own. It is kept as {copy.name}.", file=sys.stderr)


def write_summary(rows: Mapping[str, Row], out: Path) -> None:
    write_csv([rows[name] for name in sorted(rows)], out / SUMMARY)
