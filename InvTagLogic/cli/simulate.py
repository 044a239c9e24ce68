"""`invtag simulate`: write tagged scans with known truth."""

from __future__ import annotations

import argparse
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..evaluation.simulator.clinical.settings import ProtocolSettings
from ..evaluation.simulator.settings import CaseSettings

_PAPER_OPTIONS = {option.name: option for option in fields(CaseSettings)}
_PROTOCOL_OPTIONS = {option.name: option for option in fields(ProtocolSettings)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("head", type=Path, nargs="?", help="a T1-weighted head (default: the shipped Colin27)")
    parser.add_argument("out", type=Path, help="folder to write tagged/ and truth/ into")
    parser.add_argument("--overwrite", action="store_true", help="replace a case that is already there")
    for option in _PAPER_OPTIONS.values():
        parser.add_argument(_flag(option.name), **_details(option))
    shared = ", ".join(_flag(name) for name in _PAPER_OPTIONS if name in _PROTOCOL_OPTIONS)
    group = parser.add_argument_group("scanner protocols", f"Of the flags above they take {shared}.")
    for name, option in _PROTOCOL_OPTIONS.items():
        if name not in _PAPER_OPTIONS:
            group.add_argument(_flag(name), **_details(option))
    group.add_argument("--quick", action="store_true", default=None, help="a small case, of few frames")


def run(args: argparse.Namespace) -> int:
    from ..evaluation.simulator.case import simulate_case
    from ..evaluation.simulator.clinical.case import simulate_protocol

    given = {name: getattr(args, name, None) for name in (*_PAPER_OPTIONS, *_PROTOCOL_OPTIONS, "quick")}
    changes: dict[str, Any] = {
        name: tuple(v) if isinstance(v, list) else v for name, v in given.items() if v is not None
    }
    if "protocol" in changes:
        if stray := sorted(changes.keys() - {*_PROTOCOL_OPTIONS, "quick"}):
            raise InputError(f"{_flag(stray[0])} has no use with --protocol: leave one of them out.")
        print(simulate_protocol(args.out, ProtocolSettings.of(**changes), args.head, overwrite=args.overwrite))
    else:
        if stray := sorted(changes.keys() - _PAPER_OPTIONS.keys()):
            raise InputError(f"{_flag(stray[0])} belongs to a scanner's protocol: add --protocol, or leave it out.")
        print(simulate_case(args.out, CaseSettings.of(**changes), args.head, overwrite=args.overwrite))
    return 0


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _details(option: Field[Any]) -> dict[str, Any]:
    default: Any = option.default
    text, choices = option.metadata["help"].replace("%", "%%"), option.metadata["choices"] or None
    if isinstance(default, bool):
        return {"action": argparse.BooleanOptionalAction, "help": text}
    if isinstance(default, tuple) and choices:
        return {"nargs": "+", "choices": choices, "metavar": "NAME", "help": f"{text}, from {', '.join(choices)}"}
    if isinstance(default, tuple):
        shown = " ".join(f"{number:g}" for number in default)
        return {"type": type(default[0]), "nargs": len(default), "metavar": "N", "help": f"{text} ({shown})"}
    text = text if option.name == "protocol" else f"{text} ({default})"
    return {"type": type(default), "choices": choices, "metavar": None if choices else "N", "help": text}
