"""Frames unpacked once into a temporary file, for formats in which one frame cannot be read by itself."""

from __future__ import annotations

import math
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import IO

import numpy as np

Piece = tuple[int, int, np.ndarray]
"""A frame's number, an offset in voxels within it, and the voxels from there on, with axis i fastest."""


class Spool:
    """The file has no name, so the system removes it however the process ends."""

    def __init__(self, shape: tuple[int, ...], unpack: Callable[[], Iterable[Piece]]) -> None:
        self._shape, self._unpack = shape, unpack
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def read(self, frame: int) -> np.ndarray:
        with self._lock:
            if self._file is None:
                self._file = self._filled()
            self._file.seek(self._byte(frame, 0))
            content = self._file.read(self._byte(1, 0))
        return np.frombuffer(content, np.float32).reshape(self._shape[::-1]).copy().T

    def _filled(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        try:
            for frame, offset, voxels in self._unpack():
                file.seek(self._byte(frame, offset))
                file.write(np.ascontiguousarray(voxels, np.float32).data)
            file.flush()
        except OSError as error:
            error.add_note(f"The scans are unpacked in {tempfile.gettempdir()}; TMPDIR chooses another place.")
            raise
        return file

    def _byte(self, frame: int, offset: int) -> int:
        return 4 * (frame * math.prod(self._shape) + offset)
