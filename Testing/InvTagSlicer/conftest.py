import os
import re
import sys
from pathlib import Path

import pytest
import slicer
import vtk

from InvTagLogic.evaluation.simulator.clinical.case import simulate_protocol
from InvTagLogic.evaluation.simulator.clinical.settings import ProtocolSettings

from . import known
from .harness import pythonqt
from .harness.application import User, add_views, application, load_module, use_folder
from .harness.panel import Panel, settle

# Slicer says this on reading any scene with an oblique view, or with markups in a sequence; and when a node gets the
# address of one in the hierarchy of an earlier test, which Python has not collected yet. slicer-core also lacks the
# colour tables that Slicer keeps as files.
_SLICERS_NOISE = re.compile(
    "invalid orientation preset name: Reformat|GetUnitNode failed|DataNodeCache incons|GenericColors.txt"
)

add_views()
module = load_module(Path(__file__).parents[2] / "InvTagSlicer")


@pytest.fixture(autouse=True)
def scene(tmp_path):
    """An empty scene. A test fails if a slot raised, VTK complained, or an error was shown that it did not take."""
    use_folder(tmp_path / "Slicer ü")
    application._user = User()
    application._database._clear()
    complaints = vtk.vtkStringOutputWindow()
    vtk.vtkOutputWindow.SetInstance(complaints)
    yield slicer.mrmlScene
    said = [text for text in complaints.GetOutput().split("\n\n") if text.strip() and not _SLICERS_NOISE.search(text)]
    slicer.mrmlScene.Clear()
    settle()
    raised, pythonqt.slot_errors[:] = list(pythonqt.slot_errors), []
    if raised:
        raise raised[0]
    assert not application._user.errors
    assert not said


@pytest.fixture
def panel(scene):
    panel = Panel()
    yield panel
    panel.close()


@pytest.fixture
def logic(scene):
    logic = module.InvTagSlicerLogic()
    yield logic
    logic.cancel()


@pytest.fixture(scope="session")
def oblique(tmp_path_factory):
    return known.Body.oblique_block().save(tmp_path_factory.mktemp("oblique") / "Größe 結果")


@pytest.fixture(scope="session")
def heart(tmp_path_factory):
    return known.Body.contracting_slice().save(tmp_path_factory.mktemp("heart") / "result")


@pytest.fixture(scope="session")
def exams(tmp_path_factory):
    """The DICOM of two patients, of two short-axis levels and an untagged cine each. Too short to measure."""
    folder = tmp_path_factory.mktemp("patients")
    small = {"planes": ["sa_base", "sa_mid"], "frames": 3, "view_mm": 100.0}
    return [simulate_protocol(folder / f"Fall ü{n}", ProtocolSettings.of(seed=n, **small)) for n in (1, 2)]


@pytest.fixture
def database(scene):
    return application._database


@pytest.fixture
def launcher(tmp_path, monkeypatch):
    """Puts a PythonSlicer on the path. Like the real one, it only starts the process that does the work.

    That process runs `script` first, and then the engine unless the script exits.
    """

    def install(script=""):
        folder = tmp_path / "bin"
        folder.mkdir(exist_ok=True)
        (folder / "worker.py").write_text(
            "import json, os, runpy, signal, subprocess, sys, time\n"
            "def say(event, **fields): print(json.dumps(dict(event=event, **fields)), flush=True)\n"
            f"{script}\n"
            "sys.argv = sys.argv[2:]\n"
            "runpy.run_module(sys.argv[0], run_name='__main__')\n",
            encoding="utf-8",
        )
        (folder / "PythonSlicer").write_text(f'#!/bin/sh\n"{sys.executable}" "{folder}/worker.py" "$@"\nexit $?\n')
        (folder / "PythonSlicer").chmod(0o755)
        monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)

    return install
