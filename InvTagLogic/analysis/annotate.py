"""What every run adds to its result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..core.lazy import LazySequence
from ..core.result import Result
from ..core.study import Study
from .confidence import TrackedTissue, confidence_from_misfit
from .quality import check_quality, check_tracks
from .report.page import REPORT, render_report
from .strain_maps import StrainMaps

if TYPE_CHECKING:
    from ..core.misfit import Misfit


def annotate(result: Result, study: Study, misfit: Sequence[Sequence[Misfit]]) -> None:
    """Add the confidence, `strain`, `quality` and warnings, and as extras the strain maps and the report.

    `misfit` is indexed [frame][series]. The maps and the report are made only when they are asked for.
    """
    maps = StrainMaps(result)
    result.info["strain"] = maps.summary()
    if result.info.get("tracking") == "phase":
        tissue = TrackedTissue(result)
        result.info["quality"], warnings = check_tracks(maps, tissue)
        result.confidence = tissue.confidence()
    else:
        result.info["quality"], warnings = check_quality(maps, study, misfit)
        result.confidence = LazySequence(len(misfit), lambda frame: confidence_from_misfit(misfit[frame]))
    result.info["warnings"] = [*result.info.get("warnings", []), *warnings]
    result.extras.update(maps.files())
    result.extras[REPORT] = lambda: render_report(maps, study)
