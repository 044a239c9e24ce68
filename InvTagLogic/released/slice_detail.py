"""One frame of slices against the model, by fine detail.

Tissue that passes through the plane changes a slice broadly, which a plain fit would take for motion.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from ..physics.resampling import window
from ..physics.tags import Fading
from ..solver.run import Run
from ..solver.tracking.fading import FadingFit
from ..solver.tracking.intensity import Evidence, IntensityTerm
from ..solver.tracking.slice_waves import in_plane

BROAD_MM, BROAD_SHARE = 1.5, 0.9
TRUST = 2.5
"""What is left of the residual is nearly white, and so says more than its size suggests."""


class DetailFit(IntensityTerm):
    def __init__(self, run: Run, frame: int) -> None:
        super().__init__(run.scans, run.estimate, run.preset, frame)

    def _whitened(self, s: int, image: Tensor, mask: Tensor) -> Tensor:
        sigmas = in_plane(self.coarse.model.views[s].samples, self._estimate.calibration.unmeasured_lps, BROAD_MM)
        return (image - BROAD_SHARE * window(sigmas, image)(image)) * mask

    def evidence(self, origins_mm: Tensor, fading: Sequence[Fading], fit_fading: FadingFit) -> Evidence:
        found = super().evidence(origins_mm, fading, fit_fading)
        return replace(found, curvature=TRUST * found.curvature, force=TRUST * found.force)
