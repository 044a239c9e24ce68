"""Files as the engine's own reader sees them, so that the panel and the terminal agree."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .Parameters import Source
from .Patients import Owner

if TYPE_CHECKING:
    from InvTagLogic.core.exam import Exam, FoundSeries


@dataclass(frozen=True, eq=False)
class Found:
    """One examination of one patient."""

    exam: Exam
    owner: Owner
    thumbnails: dict[str, np.ndarray]
    """By the series' key, in grey levels from 0 to 255."""
    stamp: str

    @property
    def files(self) -> list[str]:
        return _filesOf(self.exam)

    @property
    def hasChanged(self) -> bool:
        return _stamp(self.files) != self.stamp


def findExams(source: Source) -> list[Found]:
    """Those with tagged series, if there are any. Touches no node, and so may run in a thread."""
    from InvTagLogic.io.loading import find_exams

    exams = find_exams(*source.paths, use=source.use, leave_out=source.leaveOut)
    return [_found(exam, source) for exam in [exam for exam in exams if exam.planes] or exams]


def isTicked(series: FoundSeries, source: Source) -> bool:
    return series.key in source.use or (bool(series.planes) and series.key not in source.leaveOut)


def _found(exam: Exam, source: Source) -> Found:
    files = _filesOf(exam)
    owner = Owner.ofFile(Path(files[0])) if files and exam.study_uid else None
    thumbnails = {series.key: _greyLevels(series.thumbnail()) for series in exam.series}
    place = hashlib.sha256(os.fsencode("\n".join(source.paths))).hexdigest()
    return Found(exam, owner or Owner(place, source.name), thumbnails, _stamp(files))


def _filesOf(exam: Exam) -> list[str]:
    return sorted({str(file) for series in exam.series for file in series.files})


def _greyLevels(image: np.ndarray) -> np.ndarray:
    image = np.nan_to_num(image)
    darkest, brightest = np.percentile(image, [0.5, 99.5])
    return np.rint(255 * np.clip((image - darkest) / ((brightest - darkest) or 1), 0, 1)).astype(np.uint8)


def _stamp(files: list[str]) -> str:
    digest = hashlib.sha256()
    for file in filter(os.path.exists, files):
        status = os.stat(file)
        digest.update(os.fsencode(f"{file} {status.st_size} {status.st_mtime_ns}"))
    return digest.hexdigest()
