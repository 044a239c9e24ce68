"""Work on a large volume in slabs along its first voxel axis, each on a thread of its own.

A CPU spends most of a pass over a whole volume waiting for memory, and more threads do not shorten that wait. A slab
stays in the cache through a chain of operations. The slabs do not depend on the number of threads, nor does a result.
A GPU, a small volume and anything that autograd follows are one slab.
"""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

SLAB_VOXELS = 400_000
LEAST_SPLIT_VOXELS = 400_000
LEAST_SLABS = 4
MOST_TASKS = 3
WHOLE = slice(None)

Rows = Callable[[slice], Tensor]
"""Makes the slab of a volume that a range of its first voxel axis spans."""
Item = TypeVar("Item")
Made = TypeVar("Made")
_this_thread = threading.local()


def splits(voxels: int, like: Tensor) -> bool:
    return like.is_cpu and not like.requires_grad and voxels >= LEAST_SPLIT_VOXELS


def slabs_of(shape: Sequence[int], like: Tensor, voxels: int = 0) -> list[slice]:
    """For a tensor of `shape`, whose making handles so many `voxels` if that is more than its own."""
    voxels = max(voxels, math.prod(shape))
    if not splits(voxels, like):
        return [WHOLE]
    rows = math.ceil(shape[-3] / max(LEAST_SLABS, 2 * round(voxels / SLAB_VOXELS / 2)))
    return [slice(start, start + rows) for start in range(0, shape[-3], rows)]


def joined(make: Rows, shape: Sequence[int], like: Tensor, voxels: int = 0) -> Tensor:
    slabs = slabs_of(shape, like, voxels)
    if len(slabs) == 1:
        return make(WHOLE)
    whole = like.new_empty(shape)
    list(in_threads(lambda rows: whole[..., rows, :, :].copy_(make(rows)), slabs))
    return whole


def in_threads(work: Callable[[Item], Made], items: Sequence[Item]) -> Iterator[Made]:
    """`map`, on as many threads as torch may use. Work that is on one of them already stays there."""
    threads = torch.get_num_threads()
    if threads == 1 or len(items) == 1 or hasattr(_this_thread, "is_worker"):
        return map(work, items)
    return _pool(threads, os.getpid()).map(work, items)


def side_by_side(work: Callable[[Item], Made], items: Sequence[Item], device: torch.device) -> Iterator[Made]:
    """`map` for a few large tasks, such as series. On few cores each takes one, which leaves no step serial.

    More cores would stand idle, or hold the volumes of every task at once. They share each task's slabs instead.
    """
    is_few = device.type == "cpu" and torch.get_num_threads() <= MOST_TASKS
    return in_threads(work, items) if is_few else map(work, items)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """`process` is in the key since a forked one has none of its parent's threads."""
    started = threading.Barrier(threads)

    def start(_: int) -> None:
        _this_thread.is_worker = True
        torch.get_num_threads()  # the first use in a thread would undo the next line
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        started.wait()

    pool = ThreadPoolExecutor(threads, "invtag")
    list(pool.map(start, range(threads)))
    torch.set_num_threads(threads)  # threads that start later take the last number that any thread set
    return pool
