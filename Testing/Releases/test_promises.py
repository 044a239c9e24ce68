"""A program written against a release keeps working, and what a release stored opens whole.

tools/record_release.py made each release's folder, by running that release.
"""

import argparse
import inspect
import json
import runpy
import shutil
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

from InvTagLogic import load_result
from InvTagLogic.cli import main as cli
from InvTagLogic.solver.presets import PRESETS


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v*")), ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def recorded(release):
    return json.loads((release / "recorded.json").read_text())


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    shutil.unpack_archive(release / "stored.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_takes(member, arguments):
    """Each call that `arguments`, such as "a, b=, *, c=", allowed must still reach the same parameters."""
    now, (by_place, star, by_name) = inspect.signature(member), arguments.partition("*")
    places = [word.rstrip("=") for word in by_place.split(", ") if word]
    words = [word for word in f"{by_place}{star}{by_name}".split(", ") if word and not word.startswith("*")]
    assert list(now.parameters)[: len(places)] == places, f"its arguments are now {list(now.parameters)}"
    now.bind_partial(*places)
    now.bind_partial(**{word.rstrip("="): None for word in words})
    now.bind(**{word: None for word in words if not word.endswith("=")})


def broken(lines):
    faults = []
    for line in lines:
        name, called, arguments = line.strip().removesuffix(")").partition("(")
        try:
            if not line.startswith(" "):
                module, path = None, name
                module = import_module(path)
            elif module is not None:
                member = reduce(getattr, name.split("."), module)
                if called:
                    assert_takes(member, arguments)
        except (ImportError, AttributeError, AssertionError, TypeError) as error:
            faults.append(f"{path}: {line.strip()}: {str(error).splitlines()[0]}")
    return faults


def test_released_modules_names_and_arguments_are_still_there(release):
    faults = broken((release / "names.txt").read_text().splitlines())
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    "line", ["InvTagLogic.gone", "  gone", "  load_result(path)", "  load_result(folder=)", "  load_result(folder, x=)"]
)
def test_a_broken_promise_is_noticed(line):
    assert len(broken(["InvTagLogic", "  load_result(folder)", line])) == 1


def test_released_commands_flags_and_choices_are_still_taken(recorded):
    for command, flags in recorded["flags"].items():
        commands = next(one for one in cli._parser([command])._actions if isinstance(one, argparse._SubParsersAction))
        actions = commands.choices[command]._option_string_actions
        for flag, choices in flags.items():
            assert flag in actions, f"invtag {command} {flag}"
            assert not actions[flag].choices or set(choices) <= set(map(str, actions[flag].choices))


def test_released_settings_can_still_be_set(recorded):
    for preset, settings in recorded["settings"].items():
        for name, value in settings.items():
            other = not value if isinstance(value, bool) else 2 * value
            assert PRESETS[preset].with_settings({name: str(other)}).settings()[name] == other


@pytest.mark.parametrize("name", ["volume", "slice"])
def test_a_released_result_is_saved_again_whole(stored, name):
    old = load_result(name)
    old.save("copy")
    new = load_result("copy")
    assert set(new.info["contents"]) >= set(json.loads((stored / name / "result.json").read_text())["contents"])
    assert new.info["series"] == old.info["series"] and new.info["quality"] == old.info["quality"]
    assert new.to_reference[-1].voxels == pytest.approx(old.to_reference[-1].voxels, abs=1e-3)


def test_a_released_script_gives_its_figures_from_released_results_and_a_released_prior(release, recorded, stored):
    runpy.run_path(str(release / "script.py"))
    figures = json.loads((stored / "figures.json").read_text())
    # The solver and the analysis may improve, and the prior runs in bfloat16 on some processors.
    tolerances = {"solved_again_mm": 0.2, "circumferential": 0.01, "region_means": 0.01, "denoised": 0.01}
    for name, expected in recorded["figures"].items():
        found = {key: figures[name][key] for key in expected} if isinstance(expected, dict) else figures[name]
        assert found == pytest.approx(expected, abs=tolerances.get(name, 1e-5)), name
