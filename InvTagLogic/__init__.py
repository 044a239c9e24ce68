"""InvTag: sharp anatomy, a tag-free cine, 3D motion and the scanner's blur from tagged MRI."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import moved
from .hardware import own_packages

if TYPE_CHECKING:
    from .io.loading import load_exam, load_study
    from .io.result_folder import load_result
    from .pipeline import reconstruct

own_packages.activate()  # here, so that the processes which a worker starts have them too
moved.install()

__version__ = "0.1.0"
__all__ = ["load_exam", "load_result", "load_study", "reconstruct"]

# Imported on first use: `reconstruct` needs torch, which Slicer and `invtag --help` must not load.
_HOMES = {
    "load_exam": ".io.loading",
    "load_result": ".io.result_folder",
    "load_study": ".io.loading",
    "reconstruct": ".pipeline",
}


def __getattr__(name: str) -> Any:
    if name in moved.MODULES:
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
