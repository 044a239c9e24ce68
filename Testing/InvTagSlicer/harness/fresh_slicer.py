"""A Slicer that was just installed: `python -m ...fresh_slicer MODULE_FOLDER WORK_FOLDER` runs the module's self test.

It has no main window, and can import none of the packages that the first run installs until the module asks for them.
Even then it has no torch. Its child processes have all. Its own packages have the versions of Slicer 5.10.
"""

import sys
import sysconfig
import tomllib
import types
from importlib import import_module, metadata
from pathlib import Path

# Before anything imports numpy. Not by PYTHONPATH, which the engine would inherit. `make test` installs them.
sys.path.insert(0, sysconfig.get_path("purelib", vars={"base": Path(sys.prefix, "slicer-5.10")}))

import slicer
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from .application import load_module, use_folder
from .panel import Panel
from .pythonqt import slot_errors

_IN_SLICER = {"numpy", "packaging", "pillow", "pydicom", "scipy", "simpleitk"}


def main(module_folder, work_folder):
    project = tomllib.loads((module_folder / "pyproject.toml").read_text())["project"]
    absent = {canonicalize_name(Requirement(line).name) for line in project["dependencies"]} - _IN_SLICER
    owners = metadata.packages_distributions()
    hidden = {name for name in owners if absent.intersection(map(canonicalize_name, owners[name]))}
    assert "torch" in hidden
    for pin in Path(__file__).with_name("slicer-5.10.txt").read_text().splitlines()[1:]:
        name, version = pin.split("==")
        assert import_module(name.replace("pillow", "PIL")).__version__ == version, f"`make test` installs {pin}"

    def find_spec(name, *_where):
        if name in hidden:
            raise ModuleNotFoundError(f"A new Slicer has no {name}", name=name)

    sys.meta_path.insert(0, types.SimpleNamespace(find_spec=find_spec))
    for name in [name for name in sys.modules if name.partition(".")[0] in hidden]:
        del sys.modules[name]  # VTK looks for matplotlib as it starts
    use_folder(work_folder)
    load_module(module_folder)
    assert Path(sys.modules["InvTagLogic"].__file__).is_relative_to(module_folder)
    assert not slicer.modules.invtagslicer.icon.pixmap(32, 32).isNull()
    panel = Panel()
    panel.logic.loadSample(sizeMm=32, frames=2)
    assert panel.text("problemLabel").startswith("Ready")
    hidden.intersection_update({"torch"})
    slicer.selfTests["InvTagSlicer"]()
    assert panel.text("overlayBox") == "Arrows"
    panel.choose("overlayBox", "Largest principal")
    assert not slot_errors and not panel.user.errors


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
