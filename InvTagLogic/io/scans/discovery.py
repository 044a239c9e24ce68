"""Walk the given folders, and read the header of everything that may be a scan."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from ...core.errors import InputError
from ..exam_layout import EXAM_INFO
from ..result_layout import listed_files, read_info
from ..volumes import readable_suffix
from .dicom_header import Slice, is_dicom, read_slices
from .file_names import natural_key
from .scan import NotAScan, Scan, UnusableSeries
from .volume_file import header_file, is_volume_file, open_volume

_SYSTEM_FOLDERS = ("__MACOSX", "$RECYCLE.BIN", "System Volume Information", "@eaDir")
_COMPANIONS = (".json", ".raw", ".zraw", ".raw.gz")


@dataclass
class Findings:
    volumes: dict[Path, Scan] = field(default_factory=dict)
    slices: list[Slice] = field(default_factory=list)
    passed_over: dict[Path, str] = field(default_factory=dict)
    """Each file that is no scan, and a sentence that says so."""
    rank: dict[Path, int] = field(default_factory=dict)
    """For each file, which of the given paths led to it."""
    unreadable: dict[Path, InputError] = field(default_factory=dict)
    unusable: dict[UnusableSeries, list[Path]] = field(default_factory=dict)
    """The DICOM files among `passed_over`, by series."""


def survey(paths: list[Path], tolerant: bool = False) -> Findings:
    """A damaged file is refused, or if `tolerant` only listed."""
    found = Findings()
    seen: set[str] = set()
    real_folders = cache(os.path.realpath)
    for rank, path in enumerate(paths):
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        try:
            for file in map(header_file, _files_in(path, set()) if path.is_dir() else [path]):
                if (real := _real_path(file, real_folders)) not in seen:
                    seen.add(real)
                    found.rank[file] = rank
                    _read_header(file, found)
                    if found.unreadable and not tolerant:
                        raise found.unreadable[file]
        except OSError as error:
            raise InputError(
                f"{error.filename} cannot be read ({error.strerror}). Correct that, or move it."
            ) from error
    return found


def _real_path(file: Path, of_folder: Callable[[str], str]) -> str:
    folder, name = os.path.split(file)
    return os.path.realpath(file) if os.path.islink(file) else os.path.join(of_folder(folder), name)


def _files_in(folder: Path, visited: set[Path]) -> Iterator[Path]:
    if folder.resolve() in visited:  # links can lead in a circle
        return
    visited.add(folder.resolve())
    results = {folder / name for name in listed_files(read_info(folder))}
    results |= {file.parent for file in results if file.parent != folder}
    if results and (folder.parent / EXAM_INFO).is_file():  # a plane's folder also holds its wall
        return
    for entry in sorted(os.scandir(folder), key=lambda entry: natural_key(entry.name)):
        path = folder / entry.name
        if entry.name.startswith(".") or entry.name in _SYSTEM_FOLDERS or (results and path in results):
            continue
        if os.path.isdir(entry):
            yield from _files_in(path, visited)
        elif os.path.isfile(entry) or readable_suffix(path):
            yield path


def _read_header(file: Path, found: Findings) -> None:
    if file.name.startswith("._") or file.name.lower().endswith(_COMPANIONS):
        return
    try:
        if file.stat().st_size == 0 and (is_volume_file(file) or is_dicom(file)):
            raise InputError(f"{file} is empty. Copy or export it again.")
        if is_volume_file(file):
            found.volumes[file] = open_volume(file)
        elif is_dicom(file):
            found.slices += read_slices(file)
        else:
            raise NotAScan(f"{file} is not DICOM, NIfTI, NRRD or MetaImage. Unpack or convert it if it is a scan.")
    except NotAScan as reason:
        found.passed_over[file] = str(reason)
        if reason.series:
            found.unusable.setdefault(reason.series, []).append(file)
    except InputError as error:
        found.unreadable[file] = error.with_traceback(None)
