"""A Slicer that was just installed: `python -m ...fresh_slicer MODULE_FOLDER WORK_FOLDER` runs the module's self test.

It has no main window, and can import none of the packages that the first run installs. Its child processes can.
"""

import sys
import tomllib
from importlib import metadata
from pathlib import Path

import slicer
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from .application import load_module, use_folder
from .panel import Panel
from .pythonqt import slot_errors

_IN_SLICER = {"numpy", "pillow", "pydicom", "scipy", "simpleitk"}


def main(module_folder, work_folder):
    project = tomllib.loads((module_folder / "pyproject.toml").read_text())["project"]
    absent = {canonicalize_name(Requirement(line).name) for line in project["dependencies"]} - _IN_SLICER
    for name, distributions in metadata.packages_distributions().items():
        if absent.intersection(map(canonicalize_name, distributions)):
            sys.modules[name] = None
    assert sys.modules["torch"] is None
    use_folder(work_folder)
    load_module(module_folder)
    assert Path(sys.modules["InvTagLogic"].__file__).is_relative_to(module_folder)
    assert not slicer.modules.invtagslicer.icon.pixmap(32, 32).isNull()
    panel = Panel()
    slicer.selfTests["InvTagSlicer"]()
    assert panel.text("overlayBox") == "Arrows"
    panel.choose("overlayBox", "Largest principal")
    assert not slot_errors and not panel.user.errors


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
