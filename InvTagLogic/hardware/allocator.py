"""Keep the C library from holding on to memory that a step has freed."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager

M_MMAP_THRESHOLD, M_TRIM_THRESHOLD = -3, -1
LEAST_RETURNED_BYTES, USUAL_BYTES = 4 << 20, 32 << 20
"""The second is where glibc's own rule ends up, once it has seen a large array."""


@contextmanager
def returning_large_arrays() -> Iterator[None]:
    """glibc keeps freed arrays of up to 32 MB in its heap, whose gaps then add a sixth to the peak of memory.

    Other systems return them at once, and are left alone.
    """
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    if library is None or not hasattr(library, "malloc_trim"):
        yield
        return
    library.mallopt(M_TRIM_THRESHOLD, 2 * USUAL_BYTES)
    library.mallopt(M_MMAP_THRESHOLD, LEAST_RETURNED_BYTES)
    library.malloc_trim(0)
    try:
        yield
    finally:
        library.mallopt(M_MMAP_THRESHOLD, USUAL_BYTES)
