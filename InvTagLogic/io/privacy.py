"""Keep the patient, and the paths of this machine, out of a result that people share."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path

from ..core.exam import Exam


def without_words(words: Iterable[str], text: str) -> str:
    """Scanners put the patient's name in the names of files."""
    for word in sorted(words, key=len, reverse=True):
        text = re.sub(rf"(?i)(?<![^\W_]){re.escape(word)}(?![^\W_])", "***", text)
    return text


def shareable(text: str, exam: Exam, *more_folders: Path) -> str:
    """With the exam's files by their bare names."""
    folders = {one.files[0].parent for one in exam.series} | {file.parent for file in exam.other_files}
    folders |= {folder.absolute() for folder in more_folders}
    folders |= {parent for folder in folders for parent in folder.parents}
    for folder in sorted((str(one) for one in folders if one != one.parent), key=len, reverse=True):
        text = text.replace(folder + os.sep, "")
    return without_words(exam.private_words, text)
