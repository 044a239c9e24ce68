"""From motion to answers: strain, regions, quality checks and the report. Nothing here needs torch."""

from importlib import import_module
from typing import Any

# Imported on first use: Slicer shows a saved result before scikit-image is installed.
_PUBLIC = {
    ".cardiac.strain": ["cardiac_strain"],
    ".cardiac.wall": ["Wall"],
    ".carry": ["carry_file"],
    ".labels": ["read_regions"],
    ".paraview": ["export_paraview"],
    ".regions": ["region_curves"],
    ".tables": ["write_csv"],
}
__all__ = ["Wall", "cardiac_strain", "carry_file", "export_paraview", "read_regions", "region_curves", "write_csv"]


def __getattr__(name: str) -> Any:
    for module, names in _PUBLIC.items():
        if name in names:
            return getattr(import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
