"""Setting up, with the real pip, from wheels and indexes made here, into folders of the test's own."""

import os
import sys
import zipfile
from importlib import metadata

import pytest
import qt
import slicer
from InvTagSlicerLib import Dependencies
from InvTagSlicerLib.Dependencies import InstallError, ensurePackages, missingInWorker
from InvTagSlicerLib.Installation import Installation, suitedBuild
from InvTagSlicerLib.Worker import Worker
from InvTagSlicerLib.WorkerPython import Choice, Python, describe
from PySide6 import QtCore, QtWidgets

from InvTagLogic.hardware import cards, packages

from .harness.application import application
from .harness.panel import wait_until

RTX = cards.Card("GeForce RTX 4060", "581.29", 8.6, 8.9)
INTEL_MAC = {"sys_platform": "darwin", "platform_machine": "x86_64"}


class Shop:
    """`site` stands for Slicer's site-packages."""

    def __init__(self, folder):
        self.folder, self.site = folder, folder / "site"

    def offer(self, name, version="1.0", requires="", index="pypi", files=()):
        (folder := self.folder / index / name.replace("_", "-")).mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
            info, needs = f"{name}-{version}.dist-info", f"Requires-Dist: {requires}\n" if requires else ""
            wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{needs}")
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
            wheel.writestr(f"{info}/RECORD", "")
            for path, text in dict(files).items():
                wheel.writestr(path, text)
        links = (f'<a href="{file.name}">{file.name}</a>' for file in folder.glob("*.whl"))
        (folder / "index.html").write_text("\n".join(links))

    def need(self, *requirements, medforj=()):
        lists = f"dependencies = {list(requirements)}\noptional-dependencies.medforj = {list(medforj)}\n"
        (self.folder / "pyproject.toml").write_text(f"[project]\nname = 'invtag'\n{lists}")


@pytest.fixture
def shop(tmp_path, monkeypatch):
    shop = Shop(tmp_path)
    shop.site.mkdir()
    monkeypatch.syspath_prepend(shop.site)
    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    variables = {"PIP_CONFIG_FILE": os.devnull, "PIP_INDEX_URL": (tmp_path / "pypi").as_uri(), "PIP_TARGET": shop.site}
    for name, value in (variables | {"INVTAG_HOME": tmp_path / "Größe home", "PIP_NO_CACHE_DIR": 1}).items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(packages, "PROJECT_FILE", tmp_path / "pyproject.toml")
    monkeypatch.setattr(cards, "TORCH_INDEX", tmp_path.as_uri())
    monkeypatch.setattr(cards, "nvidia_cards", tuple)
    monkeypatch.setattr(Dependencies, "_offeredBuilds", set())
    return shop


def output_of(arguments, folder):
    worker = Worker(arguments, folder)
    wait_until(lambda: not worker.isAlive)
    return "\n".join(worker.poll()[0])


def test_nothing_is_asked_when_all_is_there(monkeypatch):
    monkeypatch.setattr(cards, "nvidia_cards", tuple)
    ensurePackages()
    assert not application._user.questions


def test_missing_packages_are_installed_after_one_question_while_events_run(shop):
    shop.need("scipy", "invtag_test_a>=1", "invtag_test_b; python_version < '3'")
    shop.offer("invtag_test_a")
    before, labels = dict(os.environ), set()

    def look():
        dialog = QtWidgets.QApplication.activeModalWidget()
        labels.add(dialog and dialog.labelText())

    timer = QtCore.QTimer(interval=5, timeout=look)
    timer.start()
    ensurePackages()
    ensurePackages()
    timer.stop()
    assert len(application._user.questions) == 1 and len(labels - {None}) > 1
    assert metadata.version("invtag_test_a") == "1.0" and not describe("").ownFolder.exists()
    assert dict(os.environ) == before


def test_slicers_own_packages_are_never_replaced_and_a_failed_install_says_what_to_do(shop):
    shop.need("invtag_test_a")
    shop.offer("invtag_test_a", requires="numpy>=99")
    shop.offer("numpy", "99.0")
    with pytest.raises(InstallError, match=r"invtag_test_a.*internet connection"):
        ensurePackages()
    assert not list(shop.site.iterdir())


def test_declining_installs_and_starts_nothing(shop, panel, heart):
    shop.need(medforj=["invtag_test_a"])
    panel.logic.setSeries(*heart.add_scans())
    panel.choose("priorBox", "MedForj")
    panel.user.agrees = False
    panel.click("applyButton")
    assert "invtag_test_a" in panel.user.errors.pop()
    assert not describe("").ownFolder.exists() and not panel.logic.isRunning and panel.ui.applyButton.enabled


def test_the_worker_gets_its_own_numpy_and_slicer_keeps_its(shop, launcher, tmp_path):
    shop.need("numpy<2")
    shop.offer("numpy", "1.26.4", files={"numpy/__init__.py": "print('own numpy'); raise SystemExit"})
    before = metadata.version("numpy")
    ensurePackages()
    assert metadata.version("numpy") == before and not list(shop.site.iterdir())
    launcher(f"sys.path.insert(0, {str(metadata.distribution('numpy').locate_file(''))!r})")  # as PythonSlicer does
    assert "own numpy" in output_of(["inspect", "."], tmp_path)


def test_with_a_card_the_cuda_build_is_offered_once_and_beats_a_newer_release_without_cuda(shop, monkeypatch):
    monkeypatch.setattr(cards, "nvidia_cards", lambda: (RTX,))
    monkeypatch.setattr(Python, "workerPaths", property(lambda self: [str(self.ownFolder), str(shop.site)]))
    (shop.site / "torch-2.9.dist-info").mkdir()
    (shop.site / "torch-2.9.dist-info/METADATA").write_text("Name: torch\nVersion: 2.9\n")
    (shop.site / "torch").mkdir()
    (shop.site / "torch/version.py").write_text("cuda: Optional[str] = None\n")
    shop.need("torch>=2.2")
    shop.offer("torch", "2.99")
    shop.offer("torch", "2.12+cu130", "invtag_test_a", "cu130", {"torch/version.py": "cuda: Optional[str] = '13.0'"})
    shop.offer("invtag_test_a")

    application._user.agrees = False
    ensurePackages()
    ensurePackages()
    (question,) = application._user.questions
    assert "RTX 4060 cannot be used" in question and describe("").torchBuild() == "cpu"

    application._user.agrees = True
    Dependencies._offeredBuilds.clear()
    ensurePackages()
    assert packages.installed([str(describe("").ownFolder)]) == {"torch": "2.12+cu130", "invtag-test-a": "1.0"}
    assert describe("").torchBuild() == "cu130"


@pytest.mark.parametrize(
    ("platform", "found", "build"),
    [("win32", (RTX,), "cu130"), ("win32", (), "pypi"), ("linux", (), "cpu"), ("darwin", (), "pypi")],
)
def test_the_build_suits_the_computer(monkeypatch, platform, found, build):
    monkeypatch.setattr(cards, "nvidia_cards", lambda: found)
    assert suitedBuild(Python("", "", {"sys_platform": platform}, [])) == build


def test_on_an_intel_mac_slicers_numpy_does_not_serve_the_worker():
    assert [one.name for one in missingInWorker(Python("", "mac", INTEL_MAC, sys.path))] == ["numpy"]


def test_a_cancelled_or_failed_install_leaves_the_old_packages(shop, panel):
    shop.need("scipy")
    own = describe("").ownFolder
    own.mkdir(parents=True)
    (own / "kept").touch()
    panel.click("installButton")
    assert Installation.current.isRunning and not panel.ui.doctorButton.enabled
    with pytest.raises(InstallError, match="being installed"):
        ensurePackages()
    panel.click("stopSetupButton")
    panel.click("installButton")
    wait_until(lambda: panel.ui.installButton.enabled)
    assert "No matching distribution found for scipy" in panel.text("setupLabel")
    assert list(own.parent.rglob("*")) == [own, own / "kept"]


def test_another_python_runs_the_worker_without_slicers_variables(shop, panel, tmp_path, monkeypatch):
    shop.need("scipy")
    other = tmp_path / "other python"
    other.write_text(f'#!/bin/sh\necho "home=$PYTHONHOME"\nexec "{sys.executable}" "$@"\n')
    other.chmod(0o755)
    monkeypatch.setenv("PYTHONHOME", "/slicer/lib/Python")
    panel.user.path = tmp_path / "pyproject.toml"
    panel.choose("pythonBox", "Another")
    assert "does not start as a Python" in panel.user.errors.pop() and panel.text("pythonBox") == "Slicer's own"
    panel.user.path = other
    panel.choose("pythonBox", "Another")
    assert Choice.read().executable == panel.text("pythonBox") == str(other)
    assert "The packages are there" in panel.text("setupLabel")
    assert output_of(["--version"], tmp_path).startswith("home=\ninvtag ")


def test_the_doctors_report_is_shown_and_copied(panel):
    before = os.listdir(slicer.app.temporaryPath)
    panel.click("doctorButton")
    wait_until(lambda: panel.ui.doctorButton.enabled)
    panel.click("copyReportButton")
    report = qt.QApplication.clipboard().text()
    assert report.startswith("3D Slicer 5") and f"torch           {metadata.version('torch')}" in report
    assert "tracking error 0." in report and "trial's error" not in report
    assert slicer.app.temporaryPath not in report and os.listdir(slicer.app.temporaryPath) == before
