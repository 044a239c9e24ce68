"""The parts of the Slicer module. Nothing here imports torch: the engine runs in a child process."""

import sys
from pathlib import Path

_MODULE_FOLDER = Path(__file__).resolve().parents[1]

ROOT = _MODULE_FOLDER if (_MODULE_FOLDER / "InvTagLogic").is_dir() else _MODULE_FOLDER.parent
"""Holds InvTagLogic, Resources and pyproject.toml: the module's own folder once built, the one above in a clone."""

if str(ROOT) not in sys.path:
    sys.path.insert(0, str(ROOT))
