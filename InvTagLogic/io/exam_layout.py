"""exam.json, which lists the planes of an exam's folder."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from ..core.errors import InputError
from .atomic import write_text
from .result_layout import is_inner_path

EXAM_FORMAT = 1
EXAM_INFO = "exam.json"
COMPLETE, UNFINISHED, FAILED = "complete", "unfinished", "failed"


@dataclass
class PlaneRecord:
    name: str
    folder: str
    """Within the exam's folder."""
    view: str
    status: str
    series: list[str] = field(default_factory=list)
    message: str = ""
    """Why it failed."""


@dataclass
class ExamRecord:
    status: str
    planes: list[PlaneRecord]
    left_out: list[dict[str, str]] = field(default_factory=list)
    """Each with `series` and `reason`."""
    warnings: list[str] = field(default_factory=list)

    @property
    def finished(self) -> list[PlaneRecord]:
        return [plane for plane in self.planes if plane.status == COMPLETE]


def is_exam(folder: Path) -> bool:
    return (Path(folder) / EXAM_INFO).is_file()


def read_exam(folder: Path) -> ExamRecord:
    file = Path(folder) / EXAM_INFO
    known = {one.name for one in fields(PlaneRecord)}
    try:
        info = json.loads(file.read_bytes())
        version = int(info["format"])
        if version <= EXAM_FORMAT:
            planes = [PlaneRecord(**{key: one[key] for key in known.intersection(one)}) for one in info["planes"]]
            record = ExamRecord(info["status"], planes, list(info.get("left_out", [])), list(info.get("warnings", [])))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder} has no readable {EXAM_INFO}. Give the --out folder of an exam's run.") from error
    if version > EXAM_FORMAT:
        raise InputError(f"{file} is in format {version}, and this version reads {EXAM_FORMAT}. Update InvTag.")
    if not all(is_inner_path(plane.folder) for plane in record.planes):  # folders get passed around
        raise InputError(f"{file} names a plane's folder that lies outside its own. Copy the result again.")
    return record


def write_exam(record: ExamRecord, folder: Path) -> None:
    write_text(json.dumps({"format": EXAM_FORMAT, **asdict(record)}, indent=1) + "\n", Path(folder) / EXAM_INFO)
