"""Installing what the engine needs, with the real pip, from wheels made here into a folder of the test's own."""

import os
import subprocess
import sys
import types
import zipfile
from importlib import metadata

import pytest
import slicer
from InvTagSlicerLib import Dependencies
from InvTagSlicerLib.Dependencies import InstallError, ensurePackages

from .harness.application import application


class Shop:
    def __init__(self, folder):
        self.folder, self.site, self.requests = folder, folder / "site", []

    def offer(self, name, version="1.0", requires=""):
        with zipfile.ZipFile(self.folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
            info, needs = f"{name}-{version}.dist-info", f"Requires-Dist: {requires}\n" if requires else ""
            wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{needs}")
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
            wheel.writestr(f"{info}/RECORD", "")

    def need(self, *requirements, medforj=()):
        text = f"[project]\ndependencies = {list(requirements)}\noptional-dependencies.medforj = {list(medforj)}\n"
        (self.folder / "pyproject.toml").write_text(text)

    def pip_install(self, requirements):
        self.requests.append(requirements)
        options = ["--no-index", "--find-links", self.folder, "--target", self.site]
        subprocess.run([sys.executable, "-m", "pip", "install", *options, *requirements], check=True)


@pytest.fixture
def shop(tmp_path, monkeypatch):
    shop = Shop(tmp_path)
    shop.site.mkdir()
    monkeypatch.syspath_prepend(shop.site)
    monkeypatch.setattr(Dependencies, "ROOT", tmp_path)
    monkeypatch.setattr(slicer.util, "pip_install", shop.pip_install)
    return shop


def test_nothing_is_asked_when_all_is_there():
    ensurePackages()
    assert not application._user.questions


def test_missing_packages_are_installed_after_one_question(shop):
    shop.need("numpy>=99", "scipy", "invtag_test_a>=1", "invtag_test_b; python_version < '3'")
    shop.offer("invtag_test_a")
    before = dict(os.environ)
    ensurePackages()
    ensurePackages()
    assert len(application._user.questions) == 1
    assert shop.requests == [["invtag_test_a>=1"]]
    assert metadata.version("invtag_test_a") == "1.0"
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
    assert not shop.requests and not panel.logic.isRunning and panel.ui.applyButton.enabled


def test_torch_comes_from_the_pytorch_extension_and_is_not_imported(shop, monkeypatch):
    class PyTorchUtilsLogic:
        def installTorch(self, askConfirmation=False, forceComputationBackend=None, torchVersionRequirement=None):
            assert (askConfirmation, torchVersionRequirement) == (False, ">=99")
            (shop.site / "torch-99.0.dist-info").mkdir()
            (shop.site / "torch-99.0.dist-info/METADATA").write_text("Name: torch\nVersion: 99.0+cu999\n")
            (shop.site / "torch.py").touch()
            import torch

            return torch

    shop.need("torch>=99")
    monkeypatch.setattr(slicer.modules, "pytorchutils", object(), raising=False)
    monkeypatch.setitem(sys.modules, "PyTorchUtils", types.SimpleNamespace(PyTorchUtilsLogic=PyTorchUtilsLogic))
    monkeypatch.delitem(sys.modules, "torch", raising=False)
    ensurePackages()
    assert not shop.requests and "torch" not in sys.modules
