import io
import json
from contextlib import redirect_stdout
from types import SimpleNamespace

import pytest

from InvTagLogic.cli.main import main
from InvTagLogic.evaluation.simulator.case import simulate_case
from InvTagLogic.evaluation.simulator.settings import CaseSettings

from .runs import QUICK


@pytest.fixture(scope="session")
def scans(tmp_path_factory):
    settings = CaseSettings(size=(40, 42, 38), tag_mm=8, tag_flip=90, frames=3, motion=1.5, noise=0.01, seed=1)
    return simulate_case(tmp_path_factory.mktemp("case"), settings)


@pytest.fixture(scope="session")
def unbroken(scans, tmp_path_factory):
    """A run that nothing disturbed: its folder, and the events that it printed."""
    out = tmp_path_factory.mktemp("unbroken")
    with redirect_stdout(io.StringIO()) as printed:
        assert main(["reconstruct", str(scans), "--out", str(out), "--progress", "json", *QUICK]) == 0
    return SimpleNamespace(out=out, events=[json.loads(line) for line in printed.getvalue().splitlines()])
