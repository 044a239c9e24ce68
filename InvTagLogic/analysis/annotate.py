"""What every run adds to its result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..core.result import Result
from ..core.study import Study
from .quality import check_quality
from .report.page import REPORT, render_report
from .strain_maps import StrainMaps

if TYPE_CHECKING:
    from ..core.misfit import Misfit


def annotate(result: Result, study: Study, misfit: Sequence[Sequence[Misfit]]) -> None:
    """Add `strain`, `quality` and warnings to the info, and the strain maps and the report to the extras.

    `misfit` is indexed [frame][series]. The maps and the report are made only when they are asked for.
    """
    maps = StrainMaps(result)
    result.info["strain"] = maps.summary()
    result.info["quality"], warnings = check_quality(maps, study, misfit)
    result.info["warnings"] = [*result.info.get("warnings", []), *warnings]
    result.extras.update(maps.files())
    result.extras[REPORT] = lambda: render_report(maps, study)
