"""The `invtag` command."""

from __future__ import annotations

import argparse
import io
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from .. import __version__
from ..core.errors import InputError
from .failures import explain
from .progress_output import write_event

# Each is the module of that name in this package, with `add_arguments(parser)` and `run(args)`.
COMMANDS = {
    "reconstruct": "estimate anatomy, cine, motion and blur from tagged scans",
    "inspect": "show what was found in the scans, and the time and memory a run would take",
    "batch": "reconstruct many studies, on this machine or on a Dask cluster",
    "doctor": "check the packages and devices, try a short run, and say how to mend each problem",
    "demo": "tag the shipped head or a simulated heart, reconstruct it, and print the scores",
    "simulate": "write tagged scans with known truth",
    "evaluate": "score a result against the truth of a simulated case",
    "baseline": "run a method that InvTag is compared with on a simulated case",
    "regions": "give strain curves for the regions of a segmentation",
    "cardiac": "find the left ventricle's wall, and give its strain and twist",
    "carry": "carry labels or markups from the first frame through the others",
    "export": "write a result for ParaView, as a movie, or as DICOM",
    "report": "draw the report of a result again",
    "benchmark": "remake the tables of the paper for the presets and the baselines",
    "train-prior": "train a diffusion prior on a folder of volumes, or on ellipsoids",
}


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 0 when done, 2 for input that cannot be used, and 1 otherwise."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console may lack the letters of a file's name
    words = list(sys.argv[1:] if argv is None else argv)
    args = _parser(words[:1]).parse_args(words)
    try:
        with _terminate_as_interrupt():
            return args.run(args)
    except (Exception, KeyboardInterrupt) as error:
        message = explain(error)
        if message is None:
            traceback.print_exc()
            message = f"InvTag failed with {type(error).__name__}: {error}"
        if getattr(args, "progress", None) == "json":
            write_event("error", message=message)
        print(f"invtag: {message}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1


def _parser(chosen: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="invtag",
        description="Sharp anatomy, a tag-free cine, 3D motion and the scanner's blur from tagged MRI.",
        epilog="Research software, not a medical device. `invtag COMMAND --help` describes a command.",
    )
    parser.add_argument("--version", action="version", version=f"invtag {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if name in chosen:
            module = import_module(f".{name.replace('-', '_')}", __package__)
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A job scheduler's SIGTERM then tidies up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
