"""Run jobs on Dask."""

from __future__ import annotations

import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress

import torch
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster, wait
from distributed.system import MEMORY_LIMIT

from ...core.errors import InputError
from ..gpus import usable_gpus
from .job import Job, run_job

_CORES_PER_STUDY, _BYTES_PER_STUDY = 4, 6e9
_LOOPBACK = "127.0.0.1"


def local_worker_count(device: str) -> int:
    """A worker for each GPU; without one, as many as cores and memory allow."""
    return len(usable_gpus(device)) or max(1, min(_cores() // _CORES_PER_STUDY, int(MEMORY_LIMIT / _BYTES_PER_STUDY)))


def _cores() -> int:
    """torch knows of hyper-threads and OMP_NUM_THREADS, and Dask of a container's quota."""
    return min(torch.get_num_threads(), CPU_COUNT)


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """Whoever reaches a scheduler can run code as its user, so this one is on loopback and wants a key."""
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=max(1, _cores() // workers),
            memory_limit=0,  # Dask would pause or kill a worker for memory that it cannot spill
            host=_LOOPBACK,
            security=True,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def remote_client(address: str) -> Iterator[Client]:
    with ExitStack() as stack:
        try:
            client = stack.enter_context(Client(address))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"The scheduler {address} cannot be reached ({error}). Check its address.") from error
        yield client


def run_jobs(client: Client, jobs: Sequence[Job], note: Callable[[str], None]) -> Iterator[tuple[Job, str | None]]:
    """Each job as it ends, with the reason if it failed.

    No more are handed out than there are workers: a study uses all of a worker's threads, which Dask cannot know.
    """
    waiting, running = list(jobs), dict[Future, Job]()
    had_workers = True
    while waiting or running:
        try:
            workers = len(client.nthreads())
        except (OSError, RuntimeError, AttributeError):
            yield from ((job, "The connection to the scheduler was lost.") for job in [*running.values(), *waiting])
            return
        if had_workers and not workers:
            note("Waiting for a worker.")
        had_workers = workers > 0
        while waiting and len(running) < max(workers, 1):
            job = waiting.pop(0)
            running[client.submit(run_job, job, key=f"invtag-{uuid.uuid4().hex}")] = job
        with suppress(TimeoutError, CancelledError):
            wait(list(running), timeout=1, return_when="FIRST_COMPLETED")
        for future in [future for future in running if future.done()]:
            yield running.pop(future), _failure(future)


def _failure(future: Future) -> str | None:
    try:
        return future.result()
    except KilledWorker:
        return "Every worker that took this study died, as happens when memory runs out. Give the workers more."
    except Exception as error:
        return f"The cluster could not run this study ({type(error).__name__}: {error})."
