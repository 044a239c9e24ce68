"""Keep numpy's own threads out of the way of ours. It imports no torch."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our products in numpy are small. After each, OpenBLAS's threads would spin on the cores that ours need."""
    with ThreadpoolController().select(internal_api="openblas").limit(limits=1):
        yield
