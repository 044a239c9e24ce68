"""The set-up of `make test`, against stand-ins for apt."""

import os
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "tools/install_system_packages.sh"
STAND_INS = {
    "dpkg-query": '[ -e "$HERE/$4.installed" ] && echo "install ok installed"; exit 1',
    "apt-get": 'echo "$*" >> "$HERE/asked"; case "$*" in *lost*) exit 100;; esac\n'
    'for word; do touch "$HERE/$word.installed"; done',
    "sudo": '[ "$1" = --non-interactive ] && shift; "$@"',
}


def set_up(folder, *packages):
    for name, text in STAND_INS.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    (folder / "list").write_text("\n".join(["# a comment", *packages]))
    variables = {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}", "HERE": str(folder), "PYTHON": sys.executable}
    return subprocess.run([SCRIPT, folder / "list"], env=variables, capture_output=True, text=True, check=True)


def test_only_missing_packages_are_installed_and_only_once(tmp_path):
    (tmp_path / "there.installed").touch()
    assert not set_up(tmp_path, "there", "wanted").stderr
    assert not set_up(tmp_path, "there", "wanted").stdout
    asked = (tmp_path / "asked").read_text()
    assert asked.count("wanted") == 1 and "there" not in asked


def test_a_package_that_cannot_be_had_is_named_and_keeps_no_other_out(tmp_path):
    said = set_up(tmp_path, "lost", "wanted").stderr
    assert "sudo apt-get install lost" in said and "wanted" not in said
    assert (tmp_path / "wanted.installed").exists()
