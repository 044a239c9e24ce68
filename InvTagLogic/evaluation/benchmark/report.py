"""The benchmark from end to end: runs, then tables, figures and one CSV file."""

from __future__ import annotations

import json
import platform
from collections import namedtuple
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
from filelock import FileLock, Timeout

from ...analysis.tables import write_csv
from ...core.errors import InputError
from ...io.atomic import write_text
from ..baselines import LEARNED_METHODS, METHODS
from ..baselines.syn import SMOOTHNESS
from ..own_folder import take_folder
from .figures import save_figure
from .plan import Options, Run, runs_for
from .runner import Runner
from .tables import markdown, method_name


def run_benchmark(options: Options, out: Path, say: Callable[[str], None]) -> tuple[list[str], list[str]]:
    """Write everything into `out`, and return the Markdown of each table and a sentence for each run that failed."""
    take_folder(out, "benchmark")
    try:
        lock = FileLock(out / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another benchmark is writing {out}. Wait for it, or choose another folder.") from None
    with lock:
        runner = Runner(out.absolute(), options, say)
        smoothness = SMOOTHNESS | (_tune(runner) if "smoothness" in options.tables else {})
        plans = {table: runs_for(table, options, smoothness) for table in options.tables}
        runner.complete([run for table, runs in plans.items() if table != "smoothness" for run in runs])
        texts = []
        for table, runs in plans.items():
            if not runs:
                say(f"The {table} table is left out, since none of its methods is being run.")
                continue
            records = [(run, None if run in runner.failures else runner.record(run)) for run in runs]
            texts.append(markdown(table, records, _notes(runs, runner)))
            write_text(texts[-1], out / f"{table}.md")
            save_figure(table, [run for run, record in records if record], runner, out / f"{table}.png")
        _list_runs(out)
    return texts, list(runner.failures.values())


def _tune(runner: Runner) -> dict[str, float]:
    runs = runs_for("smoothness", runner.options, {})
    runner.complete(runs)
    errors: dict[str, dict[float, list[float]]] = {}
    for run in runs:
        record = runner.record(run)
        errors.setdefault(run.method, {}).setdefault(run.smoothness or 0.0, []).append(
            record["epe"] if record else np.inf
        )
    return {method: min((sum(epes), value) for value, epes in grid.items())[1] for method, grid in errors.items()}


def _notes(runs: list[Run], runner: Runner) -> list[str]:
    """What a reader must know to compare the table with another."""
    options, case = runner.options, runs[0].scan.settings
    scans = {run.scan for run in runs}
    imaging = ", ".join(dict.fromkeys(run.scan.imaging for run in runs))
    notes = [
        f"Cases: {len(scans)}, of {' × '.join(map(str, case.size))} mm and {case.frames} frames.",
        f"Heads: {len({scan.head for scan in scans})}. Imaging: {imaging}. ± is the standard deviation over runs.",
    ]
    for method, run in {run.method: run for run in runs}.items():
        if changes := options.settings.get(method):
            notes.append(f"`{method}` ran with `{' '.join(changes)}`.")
        if options.prior and method not in METHODS:
            notes.append(f"`{method}` ran with the prior `{Path(options.prior).name}`.")
        if run.smoothness is not None and not run.variant:
            notes.append(f"{method_name(run)} ran with a smoothness of {run.smoothness:g}.")
        if method in LEARNED_METHODS:
            sequences = len(runner.training_scans())
            notes.append(f"{method_name(run)} was trained for {options.training_steps} steps on {sequences} sequences.")
    if runs[0].timed:
        notes.append(f"Device: {options.device}. Processor: {platform.machine()}, {psutil.cpu_count()} logical cores.")
    return notes


def _list_runs(out: Path) -> None:
    """Every run that the folder has a record of, whichever command asked for it."""
    records = [json.loads(path.read_text(encoding="utf-8")) for path in sorted(out.glob("runs/[!.]*.json"))]
    if columns := list(dict.fromkeys(name for record in records for name in record)):
        row = namedtuple("row", columns)  # type: ignore[misc]
        write_csv([row(*map(record.get, columns)) for record in records], out / "runs.csv")
