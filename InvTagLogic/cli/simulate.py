"""`invtag simulate`: write tagged scans with known truth."""

from __future__ import annotations

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..evaluation.simulator.settings import CaseSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("head", type=Path, nargs="?", help="a T1-weighted head (default: the shipped Colin27)")
    parser.add_argument("out", type=Path, help="folder to write tagged/ and truth/ into")
    parser.add_argument("--overwrite", action="store_true", help="replace a case that is already there")
    for option in fields(CaseSettings):
        default: Any = option.default
        text = option.metadata["help"].replace("%", "%%")
        details: dict[str, Any]
        if isinstance(default, bool):
            details = {"action": argparse.BooleanOptionalAction, "help": text}
        elif isinstance(default, tuple):
            shown = " ".join(f"{number:g}" for number in default)
            details = {"type": type(default[0]), "nargs": len(default), "metavar": "N", "help": f"{text} ({shown})"}
        else:
            choices = option.metadata["choices"] or None
            metavar = None if choices else "N"
            details = {"type": type(default), "choices": choices, "metavar": metavar, "help": f"{text} ({default})"}
        parser.add_argument("--" + option.name.replace("_", "-"), **details)


def run(args: argparse.Namespace) -> int:
    from ..evaluation.simulator.case import simulate_case

    given = {option.name: getattr(args, option.name) for option in fields(CaseSettings)}
    changes: dict[str, Any] = {
        name: tuple(v) if isinstance(v, list) else v for name, v in given.items() if v is not None
    }
    print(simulate_case(args.out, CaseSettings.of(**changes), args.head, overwrite=args.overwrite))
    return 0
