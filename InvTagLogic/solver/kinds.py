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
    """Whether later frames hold the tissue of the first, and so can go into the anatomy. If not, no one
    anatomy explains the intensities, and the motion is tracked by the tags' phase."""


VOLUME = ScanKind("volume")
SLICES = ScanKind("slices", prior="tv", node_share=0.5, keeps_tissue=False)
"""The head prior knows only volumes. Slices are mostly of hearts, whose walls are thin, and their nodes cost little."""
VOLUME_WITH_FLOW = ScanKind("volume with flow", keeps_tissue=False)


def expected_kind(study: Study) -> ScanKind:
    """From the geometry alone, for what is settled before the tags are found: the prior, and the cost."""
    return SLICES if study.is_slices else VOLUME


def found_kind(unmeasured_lps: Sequence[float] | None, loses_tags: bool = False) -> ScanKind:
    """From the direction along which no tag shows the motion, if there is one."""
    if unmeasured_lps is not None:
        return SLICES
    return VOLUME_WITH_FLOW if loses_tags else VOLUME
