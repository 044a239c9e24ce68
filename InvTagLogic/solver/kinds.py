"""The one place that tells the kinds of scan apart. `loop.METHODS` gives each its steps. It imports no torch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..core.study import Study


@dataclass(frozen=True)
class ScanKind:
    name: str
    prior: str | None = None
    """In place of the preset's."""
    node_share: float = 1.0
    """Of the preset's `node_mm`, along the directions in which motion is measured."""
    keeps_tissue: bool = True
    """Whether later frames hold the tissue of the first, and so can go into the anatomy."""


VOLUME = ScanKind("volume")
SLICES = ScanKind("slices", prior="tv", node_share=0.5, keeps_tissue=False)
"""The head prior knows only volumes. Slices are mostly of hearts, whose walls are thin, and their nodes cost little."""


def expected_kind(study: Study) -> ScanKind:
    """From the geometry alone, for what is settled before the tags are found: the prior, and the cost."""
    return SLICES if study.is_slices else VOLUME


def found_kind(unmeasured_lps: Sequence[float] | None) -> ScanKind:
    """From the direction along which no tag shows the motion, if there is one."""
    return VOLUME if unmeasured_lps is None else SLICES
