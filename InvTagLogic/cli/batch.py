"""`invtag batch`: a result for each of many studies."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Generator
from contextlib import closing, suppress
from importlib.util import find_spec
from pathlib import Path

from ..core.errors import InputError
from .cohort.job import Job
from .cohort.summary import SUMMARY, Row, earlier_rows, outcome_sentence, result_row, write_summary
from .options import add_overruling, add_settings, settings_from
from .whole_numbers import count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER", help="one exam, or one study")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="gets a result under each folder's name")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=count, metavar="N", help="studies at once on this machine")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster instead")
    add_settings(parser)
    add_overruling(parser)
    parser.add_argument("--overwrite", action="store_true", help="run finished studies again")


def run(args: argparse.Namespace) -> int:
    if not find_spec("distributed") or not find_spec("cryptography"):
        raise InputError('invtag batch needs Dask. Install it with: pip install "dask[distributed]" cryptography')
    out = _absolute(args.out)
    jobs = _jobs(args, out)
    to_do = [job for job in jobs if not job.is_done]
    rows = earlier_rows(out) | {job.out.name: Row(job.out.name, "unfinished") for job in to_do}
    write_summary(rows, out)
    _note(f"{len(to_do)} of {len(jobs)} studies to reconstruct; {len(jobs) - len(to_do)} already finished.")
    failed = 0
    with closing(_outcomes(to_do, args)) as outcomes:
        for number, (job, failure) in enumerate(outcomes, 1):
            name = job.out.name
            failed += failure is not None
            rows[name] = result_row(job.out, failure)
            outcome = f"failed. {failure}" if failure else f"done. {outcome_sentence(job.out)}"
            _note(f"[{number}/{len(to_do)}] {name}: {outcome}")
            with suppress(InputError):  # it may be open in a spreadsheet
                write_summary(rows, out)
    write_summary(rows, out)
    _note(f"{len(jobs) - failed} complete, {failed} failed. The table is {args.out / SUMMARY}")
    return 1 if failed else 0


def _jobs(args: argparse.Namespace, out: Path) -> list[Job]:
    settings = settings_from(args)
    if args.prior and Path(args.prior).is_file():
        settings["prior"] = str(_absolute(Path(args.prior)))  # workers have working directories of their own
    by_name: dict[str, Path] = {}
    for folder in map(_absolute, args.folders):
        if folder == out:  # as in `invtag batch * --out results`, the second time
            continue
        if folder.name.casefold() in ("", SUMMARY):
            raise InputError(f"{folder} cannot give its name to a result. Rename it, or link to it by another name.")
        if (other := by_name.setdefault(folder.name.casefold(), folder)) != folder:
            raise InputError(
                f"{other} and {folder} would both be written to {out / folder.name}. Give folders with different "
                "names, such as the ones that hold these."
            )
    if not by_name:
        raise InputError(f"{args.out} is both the only study and the output folder. Choose another with --out.")
    choices = args.device, args.overwrite, tuple(args.use), tuple(args.leave_out)
    return [Job(folder, out / folder.name, settings, *choices) for folder in by_name.values()]


def _outcomes(jobs: list[Job], args: argparse.Namespace) -> Generator[tuple[Job, str | None], None, None]:
    from .cohort.cluster import local_client, local_worker_count, remote_client, run_jobs

    if not jobs:
        return
    if args.scheduler:
        connection = remote_client(args.scheduler)
    else:
        from ..devices import unused_gpus

        for advice in unused_gpus() if args.device == "auto" else ():  # workers show no warnings as they run
            _note(f"Warning: {advice}")
        connection = local_client(min(args.workers or local_worker_count(args.device), len(jobs)))
    with connection as client:
        yield from run_jobs(client, jobs, _note)


def _absolute(path: Path) -> Path:
    """Without following links, so that a link's own name is the study's."""
    return Path(os.path.abspath(path.expanduser()))


def _note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
