"""Tell a lack of memory, and a device's other failures, from a fault of the program. torch has no types for most."""

from __future__ import annotations

import re

_OUT_OF_MEMORY = re.compile(
    r"out[ _]?of[ _]?memory|_ALLOC(ATION)?_FAILED|MemoryAllocation|bad[ _]alloc|Invalid buffer size|Insufficient Memory"
    r"|not enough memory|can(no|')t allocate memory|(failed|unable) to allocate|paging file is too small",
    re.IGNORECASE,
)
_OF_A_DEVICE = re.compile(
    r"\bcuda|cublas|cudnn|cufft|cusolver|cusparse|nvrtc|nvml|nvidia|\bhip(blas|fft)?\b|miopen|\bmps|\bmetal\b|\bMTL"
    r"|on the same device|unable to find an engine|not implemented for '(Half|BFloat16)'",
    re.IGNORECASE,
)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    return isinstance(error, RuntimeError | OSError) and bool(_OUT_OF_MEMORY.search(str(error)))


def is_device_failure(error: BaseException) -> bool:
    """Whether the CPU may succeed where a GPU raised this."""
    if is_out_of_memory(error) or type(error).__name__ == "AcceleratorError":
        return True
    return isinstance(error, RuntimeError | TypeError | AssertionError) and bool(_OF_A_DEVICE.search(str(error)))


def first_sentence(error: BaseException) -> str:
    return re.split(r"\n|\. ", str(error).strip() or type(error).__name__)[0].rstrip(". ")
