"""What the commands that work on a saved result share."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..analysis.outputs import prepare_outputs
from ..analysis.verdicts import GOOD, verdicts_sentence
from ..core.errors import InputError


def add_table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="CSV", help="the table to write")
    parser.add_argument("--overwrite", action="store_true", help="replace the table if it exists")
    parser.add_argument("--no-report", action="store_true", help="leave the result's report.html as it is")


def prepare_table(args: argparse.Namespace) -> None:
    if args.out.suffix.lower() != ".csv":
        raise InputError(f"{args.out} is not the name of a table. End it in .csv.")
    prepare_outputs([args.out], args.overwrite)


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def warn_of_verdicts(info: dict[str, Any]) -> None:
    if any(check["verdict"] != GOOD for check in info.get("quality", {}).get("frames", [])):
        print(f"warning: not every frame can be trusted. {verdicts_sentence(info)}", file=sys.stderr)


def result_folder(path: Path) -> Path:
    """A result may also be named by its result.json."""
    return path if path.is_dir() else path.parent


def add_to_report(args: argparse.Namespace, add: Callable[[Path], None]) -> None:
    """The table is written by now, so a report that cannot be changed is only worth a warning."""
    if args.no_report:
        return
    report = result_folder(args.result) / "report.html"
    try:
        add(report)
    except InputError as error:
        print(f"warning: {error}", file=sys.stderr)
    else:
        print(f"Updated {report}")


@contextmanager
def naming(*files: Path) -> Iterator[None]:
    """Put the files' names before an error from code that sees only their contents."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{', '.join(map(str, files))}: {error}") from error
