"""What is said about this computer, with a stand-in for NVIDIA's nvidia-smi."""

import getpass
import os
import socket
import sys

import pytest
import torch

from InvTagLogic import load_study, reconstruct
from InvTagLogic.cli import doctor
from InvTagLogic.cli.main import main
from InvTagLogic.evaluation.sample import write_sample_scans
from InvTagLogic.hardware import cards, packages

pytestmark = pytest.mark.skipif(bool(torch.version.cuda), reason="these are about a torch without CUDA")


@pytest.fixture
def plug_in(tmp_path, monkeypatch):
    def plug_in(line):
        is_old = line.count(",") == 2
        refusal = 'case "$1" in *compute_cap*) echo Field is not valid; exit 2;; esac\n' * is_old
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{refusal}echo '{line}'\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        cards.nvidia_cards.cache_clear()

    yield plug_in
    cards.nvidia_cards.cache_clear()


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("NVIDIA GeForce RTX 4060, 581.29, 8188, 8.9", "whl/cu130"),
        ("NVIDIA GeForce RTX 3050, 552.22, 4096, 8.6", "whl/cu126"),
        ("NVIDIA GeForce GTX 1060, 581.29, 6144, 6.1", "whl/cu126"),
        ("NVIDIA GeForce RTX 5070, 572.70, [N/A], 12.0", "whl/cu128"),
        ("Quadro P2000, 472.12, 5120", "whl/cu118"),
        ("Quadro P2000, 419.17, 5120", "Update the NVIDIA driver"),
        ("NVIDIA GeForce GT 730, 474.30, 2048, 3.5", "too old for any"),
    ],
)
def test_a_card_that_torch_cannot_use_gets_its_remedy(plug_in, capsys, line, remedy):
    plug_in(line)
    assert main(["doctor", "--no-trial"]) == 1
    problems = capsys.readouterr().out.partition("\nProblems\n")[2]
    assert line.partition(",")[0] in problems and "built without CUDA" in problems and remedy in problems


def test_a_run_says_so_before_it_starts(plug_in, tmp_path):
    def listen(progress):
        raise KeyboardInterrupt(progress.warning)

    plug_in("NVIDIA GeForce RTX 4060, 581.29, 8188, 8.9")
    with pytest.raises(KeyboardInterrupt, match=r"RTX 4060 cannot be used.*whl/cu130.*uses the CPU"):
        reconstruct(load_study(write_sample_scans(tmp_path / "case", 24, 2)), progress=listen)


def test_an_intel_python_on_apple_silicon_is_told_to_make_way(monkeypatch, capsys):
    monkeypatch.setattr(cards, "is_translated", lambda: True)
    assert main(["doctor", "--no-trial"]) == 1
    assert "Python for Apple silicon" in capsys.readouterr().out


def test_packages_that_do_not_work_together_are_named(monkeypatch, capsys):
    versions = packages.installed() | {"torch": "2.2.2", "numpy": "2.0.2"}
    del versions["nibabel"]
    monkeypatch.setattr(packages, "installed", lambda: versions)
    assert main(["doctor", "--no-trial"]) == 1
    said = capsys.readouterr().out
    assert "torch 2.2.2 does not work with numpy 2.0.2" in said and 'pip install "nibabel>=' in said


@pytest.mark.parametrize("path", [r"C:\Users\Some Name\InvTag\c10.dll", "/home/Some Name/x.so", r"\\ward\Some Name"])
def test_the_report_names_no_folder_user_or_computer(monkeypatch, capsys, path):
    def fail(name):
        raise OSError(f'Error loading "{path}" or one of its dependencies')

    monkeypatch.setattr(doctor, "import_module", fail)
    assert main(["doctor", "--no-trial"]) == 1
    said = capsys.readouterr().out
    assert 'torch does not load (OSError: Error loading "<path>" or one' in said
    assert not any(word in said.split() for word in (getpass.getuser(), socket.gethostname()))
    assert "Some Name" not in said and sys.prefix not in said
