"""Sample scans for a first try. Needs no torch, so Slicer can make them itself."""

from __future__ import annotations

from pathlib import Path

from .simulator.case import simulate_case
from .simulator.settings import CaseSettings


def write_sample_scans(folder: Path, size_mm: int = 96, frames: int = 6) -> Path:
    """Tag the shipped head, write `folder`/tagged and `folder`/truth, and return the former."""
    settings = CaseSettings(size=(size_mm, size_mm, size_mm), frames=frames, noise=0.01, seed=1)
    return simulate_case(Path(folder), settings, overwrite=True)
