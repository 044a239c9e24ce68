"""The voxels behind a NIfTI, NRRD or MetaImage header, read a frame at a time.

The libraries that parse those headers would unpack a compressed 4D file whole, or anew for every frame.
"""

from __future__ import annotations

import bz2
import gzip
import io
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .scan import Frame, damaged
from .spool import Piece, Spool

_CHUNK_VOXELS = 1 << 22
_BEST_DEFLATE_RATIO = 1032


class _ZlibReader(io.RawIOBase):
    def __init__(self, packed: io.BufferedReader) -> None:
        self._packed, self._inflater = packed, zlib.decompressobj(zlib.MAX_WBITS | 32)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        content = b""
        while not content and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._packed.read(1 << 18)
            content = self._inflater.decompress(packed, len(buffer))
            if not (packed or content or self._inflater.eof):
                raise EOFError("the compressed data end early")
        buffer[: len(content)] = content
        return len(content)


UNPACKERS: dict[str, Callable[[Any], Any]] = {
    "raw": lambda file: file,
    "gzip": lambda file: gzip.GzipFile(fileobj=file),
    "bzip2": bz2.BZ2File,
    "zlib": lambda file: io.BufferedReader(_ZlibReader(file)),
}


def gzip_or_raw(path: Path) -> str:
    with path.open("rb") as file:  # browsers unpack files and keep their names
        return "gzip" if file.read(3) == b"\x1f\x8b\x08" else "raw"


@dataclass(frozen=True)
class VoxelBlock:
    path: Path
    dtype: np.dtype
    shape: tuple[int, ...]
    frame_count: int
    encoding: str = "raw"
    start: int = 0
    """Where the encoded data begin in the file; -1 for raw data that end with it."""
    skip: int = 0
    """Bytes between there and the first voxel, once unpacked."""
    interleaved: bool = False
    """Whether the frame number varies fastest."""
    slope: float = 1.0
    intercept: float = 0.0
    keeps_type: bool = False
    """For labels, since float32 cannot tell large ones apart. Holds for a file of one frame."""

    def frames(self, header_file: Path, times_ms: Sequence[float | None]) -> tuple[Frame, ...]:
        self._check_length()
        if self.frame_count == 1:
            return (Frame(header_file, partial(self._read_frame, 0), time_ms=times_ms[0]),)
        in_place = self.encoding == "raw" and not self.interleaved
        read = self._read_frame if in_place else Spool(self.shape, self._pieces).read
        return tuple(Frame(header_file, partial(read, n), n, time) for n, time in enumerate(times_ms))

    @property
    def _frame_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def _check_length(self) -> None:
        if not self.path.is_file():
            raise damaged(self.path, "a header names this file, but it is missing")
        needed, size = max(self.start, 0) + self.skip + self.frame_count * self._frame_bytes, self.path.stat().st_size
        if self.encoding == "raw" and size < needed:
            raise damaged(self.path, f"it has {size:,} of {needed:,} bytes")
        if self.encoding in ("gzip", "zlib") and size * _BEST_DEFLATE_RATIO < needed:
            raise damaged(self.path, f"its {size:,} bytes cannot hold the {needed:,} that its header claims")

    def _read_frame(self, number: int) -> np.ndarray:
        with self._opened() as stream:
            if number:
                stream.seek(number * self._frame_bytes, io.SEEK_CUR)
            return self._next(stream, math.prod(self.shape)).reshape(self.shape[::-1]).T

    def _pieces(self) -> Iterator[Piece]:
        total = math.prod(self.shape)
        with self._opened() as stream:
            if not self.interleaved:
                yield from ((n, 0, self._next(stream, total)) for n in range(self.frame_count))
                return
            step = _CHUNK_VOXELS // self.frame_count
            for offset in range(0, total, step):
                chunk = self._next(stream, min(step, total - offset) * self.frame_count)
                yield from ((n, offset, chunk[n :: self.frame_count]) for n in range(self.frame_count))

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with self.path.open("rb") as file:
                if self.start < 0:
                    file.seek(-self.frame_count * self._frame_bytes, io.SEEK_END)
                else:
                    file.seek(self.start)
                stream = UNPACKERS[self.encoding](file)
                for done in range(0, self.skip, _CHUNK_VOXELS):
                    if not stream.read(min(_CHUNK_VOXELS, self.skip - done)):
                        break
                yield stream
                stream.read(1)  # the checksum is tested only at the end
        except (OSError, EOFError, zlib.error) as error:
            raise damaged(self.path, getattr(error, "strerror", None) or error) from error

    def _next(self, stream: Any, count: int) -> np.ndarray:
        stored = np.empty(count, self.dtype)
        if stream.readinto(stored.view(np.uint8)) < stored.nbytes:
            raise EOFError("it has fewer voxels than its header says")
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.abs(stored) if self.dtype.kind == "c" else stored
            if (self.slope, self.intercept) != (1, 0):
                values = values * np.float64(self.slope) + self.intercept
            keeps_type = self.keeps_type and values is stored
            return values.astype(self.dtype.newbyteorder("=") if keeps_type else np.float32, copy=False)
