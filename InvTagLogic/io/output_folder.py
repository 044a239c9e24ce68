"""The folder that a run writes: one run at a time, and an old result stays until the new one is whole."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..core.errors import InputError
from ..core.geometry import Volume
from ..core.result import Result
from .exam_layout import is_exam
from .result_layout import ANATOMY, CINE, FROM_REFERENCE, INFO, TO_REFERENCE, WORK, listed_files, read_info, write_info
from .result_writer import planned_files, write_files
from .volumes import write_volume

_USUAL_FILES = (
    ANATOMY,
    "report.html",
    "strain/max_principal_00.nrrd",
    *(name.format(0) for name in (CINE, TO_REFERENCE, FROM_REFERENCE)),
)


class FolderInUse(InputError):
    """Another run holds the folder's lock."""


class OutputFolder:
    """A folder whose lock we hold. `claim_folder` gives one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint_folder = path / WORK / "checkpoints"
        self._staging = path / WORK / "staging"
        self._first_looks = path.absolute() / WORK / "frames"

    def write_first_look(self, number: int, frame: Volume) -> Path:
        """A cine frame for a viewer to show while the run goes on. It is gone when the run ends."""
        file = self._first_looks / Path(CINE.format(number)).name
        write_volume(frame, file)
        return file

    def discard_first_looks(self) -> None:
        shutil.rmtree(self._first_looks, ignore_errors=True)

    def publish(self, result: Result, on_progress: Callable[[float], None] = lambda share: None) -> None:
        """Write the result aside, and then move it into place."""
        files = planned_files(result)
        self.refuse_foreign_files(files)
        shutil.rmtree(self._staging, ignore_errors=True)
        try:
            write_files(files, self._staging, on_progress)
            write_info(result.info | {"frames": len(result.cine)}, "complete", list(files), self._staging)
            self._move_into_place(list(files))
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)
        shutil.rmtree(self.checkpoint_folder, ignore_errors=True)

    def refuse_result(self, overwrite: bool) -> None:
        if is_complete(self.path) and not overwrite:
            raise InputError(
                f"{self.path} already holds a result. Choose another folder, or replace it with --overwrite."
            )

    def refuse_other_contents(self) -> None:
        if is_exam(self.path):
            raise InputError(f"{self.path} holds an exam of several planes, and this is one. Choose another folder.")
        self.refuse_foreign_files(_USUAL_FILES)

    def refuse_foreign_files(self, names: Iterable[str]) -> None:
        info = read_info(self.path)
        ours = {*listed_files(info), INFO} if info else set()
        for name in (INFO, *names):
            path = self.path / name
            blocker = path.parent if path.parent.is_file() else path
            if os.path.lexists(blocker) and name not in ours:
                raise InputError(
                    f"{blocker} is in the way, and InvTag did not write it. Move it, or choose another output folder."
                )

    def _move_into_place(self, names: list[str]) -> None:
        stale = sorted(set(listed_files(read_info(self.path))) - set(names))
        # From here until the last line, a kill leaves a folder that says it is unfinished and lists what is ours.
        write_info({}, "unfinished", names + stale, self.path)
        for name in names:
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(self._staging / name, self.path / name)
        for path in (self.path / name for name in stale):
            if path.is_file() and path.parent.resolve().is_relative_to(self.path.resolve()):
                path.unlink()
                _remove_if_empty(path.parent)
        (self._staging / INFO).replace(self.path / INFO)


@contextmanager
def claim_folder(path: Path, overwrite: bool) -> Iterator[OutputFolder]:
    """Lock a folder that can take one result."""
    with locked_folder(path) as folder:
        folder.refuse_result(overwrite)
        folder.refuse_other_contents()
        yield folder


@contextmanager
def locked_folder(path: Path) -> Iterator[OutputFolder]:
    """The system drops the lock when its process ends, however that happens."""
    is_new = not os.path.lexists(path)
    lock = FileLock(path / WORK / "lock")
    try:
        (path / WORK).mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise FolderInUse(f"Another run is writing {path}. Wait for it, or choose another output folder.") from None
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise
        raise InputError(f"{path} cannot be written ({error.strerror}). Choose another output folder.") from error
    folder = OutputFolder(path)
    try:
        yield folder
    finally:
        folder.discard_first_looks()
        with suppress(OSError):  # Windows cannot delete it while it is held; there, releasing does
            os.unlink(lock.lock_file)
        lock.release()
        _remove_if_empty(path / WORK)
        if is_new:
            _remove_if_empty(path)


def is_complete(folder: Path) -> bool:
    return (read_info(folder) or {}).get("status") == "complete"


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
