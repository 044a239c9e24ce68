"""The manual's links lead somewhere, and the commands that it shows exist."""

import argparse
import re
from pathlib import Path

import pytest

from InvTagLogic.cli import main as cli

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_a_file_and_its_heading(page):
    def is_broken(name, anchor):
        target = page.parent / name if name else page
        return not target.exists() or (anchor and anchor not in anchors(target))

    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    assert not [link for link in links if is_broken(*link)]


def test_commands_take_the_flags_that_are_shown(page):
    text = page.read_text("utf-8").replace("\\\n", " ")
    for command, rest in re.findall(r"(?:^|`)invtag ([a-z][a-z-]*)([^`#\n]*)", text, re.MULTILINE):
        commands = next(one for one in cli._parser([command])._actions if isinstance(one, argparse._SubParsersAction))
        assert set(re.findall(r"--[a-z][a-z-]*", rest)) <= set(commands.choices[command]._option_string_actions), rest
