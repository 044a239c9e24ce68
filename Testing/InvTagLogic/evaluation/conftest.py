import itertools

import pytest

from InvTagLogic.core.errors import InputError
from InvTagLogic.evaluation.baselines.syn import python_with_ants
from InvTagLogic.evaluation.simulator.case import simulate_case
from InvTagLogic.evaluation.simulator.settings import CaseSettings
from InvTagLogic.evaluation.truth import Case
from InvTagLogic.solver.presets import PRESETS


@pytest.fixture
def make_case(tmp_path):
    numbers = itertools.count()

    def make(body="head", **changes):
        folder = tmp_path / f"case{next(numbers)}"
        small = {"frames": 2} if body == "ventricle" else {"size": (32, 32, 32), "frames": 2}
        simulate_case(folder, CaseSettings.of(body, **(small | changes)))
        return Case(folder)

    return make


@pytest.fixture
def needs_ants():
    try:
        python_with_ants(None)
    except InputError:
        pytest.skip("needs antspyx, here or in the Python that INVTAG_ANTS_PYTHON names")


@pytest.fixture
def quick_standard(monkeypatch):
    quick = PRESETS["standard"].with_settings({"calibration_side": 24, "calibration_steps": 4})
    monkeypatch.setitem(PRESETS, "standard", quick)
