"""The extension as it is built, listed and presented."""

import ast
import graphlib
import json
import re
import subprocess
import sys
import types
from pathlib import Path

import grimp
import pytest
import slicer
from PySide6 import QtWidgets

from .harness.application import application
from .harness.pythonqt import real, wrap

ROOT = Path(__file__).parents[2]

# The card is "available", and no kernel runs on it. The worker also says whose engine it runs.
USELESS_CARD = """
import torch, InvTagLogic
torch.cuda.is_available = lambda: True
make = torch.ones
def ones(*shape, device=None, **options):
    if str(device).startswith("cuda"):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")
    return make(*shape, device=device, **options)
torch.ones = ones
open(os.environ["ENGINE_NOTE"], "w").write(InvTagLogic.__file__)
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_in(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path for path in paths if not any(part.startswith((".", "__pycache__")) for part in path.parts)}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("extension") / "Größe 5.10"
    run("cmake", "-S", ROOT, "-B", folder / "build", f"-DSlicer_DIR={Path(__file__).parent / 'harness/cmake'}")
    run("cmake", "--install", folder / "build", "--prefix", folder)
    return folder


def test_the_installed_layout_holds_every_file_and_one_module(built):
    needed = files_in(ROOT / "InvTagSlicer") - {Path("CMakeLists.txt")} | {Path("pyproject.toml")}
    needed |= {Path(name, path) for name in ("InvTagLogic", "Resources") for path in files_in(ROOT / name)}
    assert files_in(built / "lib/qt-scripted-modules") == needed
    assert Path("InvTagLogic/priors/weights/head.safetensors") in needed
    assert [path.name for path in (built / "lib/qt-scripted-modules").glob("*.py")] == ["InvTagSlicer.py"]
    assert "py_InvTagSlicer" in run("ctest", "--show-only", cwd=built / "build")


def test_the_self_test_passes_from_that_layout_in_a_fresh_slicer_with_a_useless_card(
    built, launcher, tmp_path, monkeypatch
):
    launcher(USELESS_CARD)
    monkeypatch.setenv("ENGINE_NOTE", str(tmp_path / "engine"))
    monkeypatch.delenv("PYTHONPATH", raising=False)
    modules = built / "lib/qt-scripted-modules"
    said = run(sys.executable, "-m", "harness.fresh_slicer", modules, tmp_path / "検査", cwd=Path(__file__).parent)
    assert "Passed: the mean tracking error" in said and "Passed: circumferential strain" in said
    assert Path((tmp_path / "engine").read_text()).is_relative_to(modules)


def test_the_module_has_no_import_circles_even_for_type_hints():
    graph = grimp.build_graph("InvTagSlicerLib", include_external_packages=True, cache_dir=None)
    assert "InvTagSlicer" not in graph.modules, "the module's own file imports its parts, and never the other way"
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "InvTagSlicerLib.Logic" in imports["InvTagSlicerLib.Panel"]
    graphlib.TopologicalSorter(imports).prepare()


def test_the_index_entry_agrees_with_the_build():
    entry, build = json.loads((ROOT / "InvTag.json").read_text()), (ROOT / "CMakeLists.txt").read_text()
    assert entry["build_dependencies"] == re.search(r'EXTENSION_DEPENDS "(?:NA)?(.*)"', build)[1].split()
    assert [entry["category"]] == list(slicer.modules.invtagslicer.categories)
    assert entry["scm_url"].removesuffix(".git") in build
    for picture in re.findall(r'/main/(\S+)"', build):
        assert (ROOT / picture).is_file()


def test_sample_data_gets_an_entry_that_downloads_nothing(logic, monkeypatch):
    entries, calls = [], []
    registry = types.SimpleNamespace(registerCustomSampleDataSource=lambda **entry: entries.append(entry))
    monkeypatch.setitem(sys.modules, "SampleData", types.SimpleNamespace(SampleDataLogic=registry))
    monkeypatch.setattr(slicer.modules, "sampledata", object(), raising=False)
    monkeypatch.setattr(type(logic), "loadSample", lambda self: calls.append(self))
    application.startupCompleted.emit()
    (entry,) = entries
    entry["customDownloader"](entry)
    assert len(calls) == 1 and Path(entry["thumbnailFileName"]).is_file()


def test_every_control_has_a_tooltip(panel):
    controls = {name: real(widget) for name, widget in vars(panel.ui).items() if not name.startswith("qt_")}
    passive = (QtWidgets.QLabel, QtWidgets.QLayout, QtWidgets.QScrollBar)
    for name, control in controls.items():
        if not isinstance(control, passive) and not name.endswith(("Section", "Controls", "InvTagSlicer")):
            assert control.toolTip(), name
    assert len(controls) > 50 and panel.cell(0, 0).toolTip() and panel.cell(None, 0).toolTip()


def test_the_form_sets_no_property_that_its_widgets_lack(panel):
    for name, widget in vars(panel.ui).items():
        if real(widget).isWidgetType():
            assert all(key.startsWith(b"_") for key in real(widget).dynamicPropertyNames()), name


def test_translated_strings_are_literals_that_slicers_tools_can_extract():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "InvTagSlicer").rglob("*.py")]
    calls = [n for tree in trees for n in ast.walk(tree) if isinstance(n, ast.Call) and ast.unparse(n.func) == "_"]
    assert len(calls) > 100 and all(isinstance(call.args[0], ast.Constant) for call in calls)
    for text in (n for tree in trees for n in ast.walk(tree) if isinstance(n, ast.JoinedStr)):
        assert not set(ast.walk(text)).intersection(calls), "lupdate does not look inside f-strings"


def test_reloading_takes_the_helpers_and_the_engine_afresh(panel, monkeypatch):
    reloaded = []
    monkeypatch.setattr(slicer.util, "reloadScriptedModule", lambda name: reloaded.append(set(sys.modules)))
    before = dict(sys.modules)
    try:
        panel.widget.onReload()
    finally:
        sys.modules.update(before)
    assert not reloaded[0].intersection(["InvTagSlicerLib", "InvTagSlicerLib.Run", "InvTagLogic.io.volumes"])


def test_the_harness_refuses_what_pythonqt_refuses(panel):
    box = wrap(QtWidgets.QComboBox())
    with pytest.raises(TypeError):
        box.currentIndex()
    for misuse in (
        lambda: box.noSuchMember,
        lambda: setattr(box, "curentIndex", 1),
        lambda: box.connect("activated(bool)", print),
        lambda: panel.ui.resultSelector._listed,
    ):
        with pytest.raises(AttributeError):
            misuse()
