"""One frame of slices against the first, by the local phase of the tags alone.

Intensity cannot be trusted in a slice of a heart: blood loses its tags at once, and tissue passes through the plane.
So each place counts by how clearly it still shows tags, and a place that shows none drags nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from skimage.restoration import unwrap_phase
from torch import Tensor

from ..geometry import Grid
from ..physics.matrices import gaussian_matrix
from ..physics.resampling import Resampler, positions_of, sample_at, splines
from ..physics.separable import Separable, as_tensor
from ..physics.tags import Fading, Tag
from .coarse_fit import CoarseFit, Evidence
from .fading_fit import FadingFit, FadingProblem
from .run import Run

WINDOW_PERIODS, REFERENCE_PERIODS = 0.3, 0.6
CHANCE_CLARITY = 0.4
"""Tag energy over all other fine detail, as noise and edges reach it."""
MOST_CLARITY = 2.0
"""So that bright fat does not outvote the wall that slides along it."""
OUTLIER_RAD = 1.0
STILL_RAD, SLIDING_MM = 0.7, 2.0
SLIDING_PERIODS, NEAR_SHARE, LEAST_STILL_SHARE = 1.2, 0.002, 0.3


def in_plane(grid: Grid, normal: Sequence[float] | None, length_mm: float) -> np.ndarray:
    """A length in voxels along each axis, or 0 across the slices."""
    return length_mm / grid.spacing_mm * (abs(np.array(normal) @ grid.axes) < 0.5)


def window(sigmas: np.ndarray, like: Tensor) -> Separable:
    matrices = [gaussian_matrix(np.arange(n, dtype=float), n, s) for n, s in zip(like.shape, sigmas, strict=True)]
    return Separable(matrices, like.device)


def fine_detail(image: Tensor, period: np.ndarray) -> Tensor:
    """What a median over one period, in voxels, takes away: the tags and not the edges, which a filter would."""
    sides = 2 * np.rint(period / 2).astype(int) + 1
    return image - as_tensor(ndimage.median_filter(image.cpu().numpy(), sides), image.device)


class PrintedPhase:
    """For each series and tag, how far the first frame's lines lie from the fitted ones, as a local cosine and sine.

    Fat, flow and the field's error shift them in ways that no smooth bend follows.
    """

    def __init__(self, run: Run) -> None:
        first, self.offsets = PhaseFit(run, 0), []
        for view, period, detail in zip(first.coarse.model.views, first.periods, first.details, strict=True):
            smooth, positions_mm = window(REFERENCE_PERIODS * period, detail), positions_of(view.samples, run.device)
            angles = [_harmonic(tag, Fading()) * tag.angle(positions_mm) for tag in view.model.tags]
            self.offsets.append([smooth(torch.stack([angle.cos(), -angle.sin()]) * detail) for angle in angles])


def _harmonic(tag: Tag, fading: Fading) -> int:
    """The magnitude of a deep tag shows at twice its frequency."""
    profile = fading(tag.profile(torch.linspace(0, 2 * np.pi, 33, device="cpu")[:-1])).abs().numpy()
    _, first, second, *_ = np.abs(np.fft.rfft(profile))
    return 1 + int(second > 1.5 * first)


def _unwrapped(lead: Tensor, is_clear: Tensor) -> Tensor:
    wrapped, mask = lead.cpu().numpy(), is_clear.cpu().numpy()
    unwrapped = unwrap_phase(np.ma.array(wrapped, mask=~mask).squeeze(), rng=0).filled(0).reshape(wrapped.shape)
    turns, (islands, count) = np.rint((unwrapped - wrapped) / (2 * np.pi)), ndimage.label(mask)
    # Most of each island has moved by under half a period, and none of it by much more than a whole one.
    usual = np.r_[0, np.rint(ndimage.median(turns, islands, np.arange(1, count + 1)))] if count else np.zeros(1)
    turned = wrapped + 2 * np.pi * (turns - usual[islands]) * mask
    return as_tensor(np.where(np.abs(turned) < 2.2 * np.pi, turned, wrapped), lead.device)


class PhaseFit(CoarseFit):
    def __init__(self, run: Run, frame: int) -> None:
        super().__init__(run, frame)
        model, normal = self.coarse.model, run.estimate.calibration.unmeasured_lps
        self.periods = [in_plane(view.samples, normal, view.model.tags[0].spacing_mm) for view in model.views]
        self.details = [fine_detail(scan, period) for period, scan in zip(self.periods, self.scans, strict=True)]
        self._windows = [window(WINDOW_PERIODS * p, scan) for p, scan in zip(self.periods, self.scans, strict=True)]
        self._to_samples = [Resampler(model.nodes, view.samples, run.device) for view in model.views]
        self._slopes = [splines(model.nodes, model.nodes, run.device, axis) for axis in range(3)]

    @cached_property
    def _say(self) -> list[Tensor]:
        """Still tissue next to moving tissue has no say, so that a smooth motion can slide past it and not be held."""
        model, says = self.coarse.model, []
        before = self._run.estimate.frames[self._frame - 1]
        origins_mm = as_tensor(before.origins_mm, model.device)
        for s, fading in enumerate(before.fading):
            at_rest = torch.stack([lead.square() for _, lead, _ in self._phases(model.rest_mm, s, fading)]).sum(0)
            still = torch.exp(-self._windows[s](at_rest) / STILL_RAD**2)
            clarity = torch.stack([clarity for *_, clarity in self._phases(origins_mm, s, fading)]).amin(0)
            travel_mm = self._to_samples[s](origins_mm - model.rest_mm).norm(dim=0)
            moving = clarity.clamp(max=1) * (1 - still) * (travel_mm / SLIDING_MM).clamp(max=1).square()
            near = window(SLIDING_PERIODS * self.periods[s], moving)(moving)
            # Where nearly everything moves, a still spot is only a knot of one smooth motion.
            has_still_tissue = (still * clarity).sum() > LEAST_STILL_SHARE * clarity.sum()
            says.append(1 / (1 + (still * near * has_still_tissue / NEAR_SHARE).square()))
        return says

    def _phases(self, origins_mm: Tensor, s: int, fading: Fading) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each tag of a series: its angle on the nodes, the scan's lead over it, and how clearly it shows."""
        view, smooth, detail = self.coarse.model.views[s], self._windows[s], self.details[s]
        began_mm, found = self._to_samples[s](origins_mm), []
        for tag, offsets in zip(view.model.tags, self._run.kept(PrintedPhase).offsets[s], strict=True):
            harmonic, angle = _harmonic(tag, fading), tag.angle(began_mm)
            cosine, sine = sample_at(offsets, view.samples, began_mm)
            if _harmonic(tag, Fading()) == 1:
                carrier = harmonic * (angle + torch.atan2(sine, cosine))
            else:
                carrier = harmonic * (angle + torch.atan2(sine, cosine) / 2) + np.pi * (
                    harmonic == 1 and fading.recovered < 0
                )
            along, across = smooth(torch.stack([carrier.cos(), -carrier.sin()]) * detail)
            found.append(
                (harmonic * tag.angle(origins_mm), torch.atan2(across, along), 2 * (along.square() + across.square()))
            )
        other = (smooth(detail.square()) - sum(energy for *_, energy in found)).clamp(min=0)
        other = smooth(other) + (view.model.noise * self.coarse.noise_gains[s]) ** 2 + 1e-5
        clarities = [(energy / other).clamp(min=1e-3) for *_, energy in found]
        return [
            (angle, lead, clarity.clamp(max=MOST_CLARITY) / (1 + (CHANCE_CLARITY / clarity) ** 4))
            for (angle, lead, _), clarity in zip(found, clarities, strict=True)
        ]

    def discord(self, origins_mm: Tensor, fading: Sequence[Fading]) -> float:
        """Lower for a motion that lays more clear lines on the printed ones."""
        phases = [phase for s, one in enumerate(fading) for phase in self._phases(origins_mm, s, one)]
        return -sum(float((clarity * lead.cos()).sum()) for _, lead, clarity in phases)

    def evidence(
        self, origins_mm: Tensor, fading: Sequence[Fading], fit_fading: FadingFit, unwrap: bool = False
    ) -> Evidence:
        """With `unwrap`, a lead may exceed half a period where the tissue next to it leads up to that."""
        coarse, operator, masks = self.coarse, self.operator(origins_mm, fading), self.usable(origins_mm)
        axes, force = as_tensor(coarse.model.nodes.axes, origins_mm.device), torch.zeros_like(origins_mm)
        curvature, improved = force.new_zeros(3, *force.shape), []
        for s, tissue in enumerate(operator.warped(coarse.anatomy, coarse.knots)):
            tagged = masks[s].float()
            for angle, lead, clarity in self._phases(origins_mm, s, fading[s]):
                weight = masks[s] * clarity / (1 + (lead / OUTLIER_RAD).square())
                if unwrap:
                    weight, lead = masks[s] * clarity, _unwrapped(lead, clarity > CHANCE_CLARITY)
                total, pull = (
                    coarse.pools[s](torch.stack([weight, weight * lead]) * self._say[s]) / coarse.correlations[s]
                )
                slope = torch.tensordot(axes, torch.stack([along(angle) for along in self._slopes]), 1)
                curvature += slope[:, None] * slope * total
                force += slope * pull
                tagged *= weight.sqrt()
            problem = FadingProblem(operator, s, operator.pattern(s), tissue, self.scans[s], tagged)
            improved.append(self._with_measured_contrast(origins_mm, problem, fit_fading(problem, fading[s])))
        return Evidence(curvature, force, improved, [0.0] * len(improved))

    def _with_measured_contrast(self, origins_mm: Tensor, problem: FadingProblem, fading: Fading) -> Fading:
        """Real lines are not quite the model's, so a fit finds them too faint. Where no magnitude folds them, their
        amplitude against the first frame's is the contrast. The mean level stays as fitted."""
        s, view = problem.series, self.coarse.model.views[problem.series]
        if max(tag.depth for tag in view.model.tags) > 0.52:
            return fading
        began_mm, now, then = self._to_samples[s](origins_mm), 0.0, 1e-12
        for tag, offsets in zip(view.model.tags, self._run.kept(PrintedPhase).offsets[s], strict=True):
            angle, (cosine, sine) = tag.angle(began_mm), sample_at(offsets, view.samples, began_mm)
            printed = 2 * (cosine * angle.cos() - sine * angle.sin()) * problem.mask
            now += float((printed * self.details[s]).sum())
            then += float((2 * (cosine.square() + sine.square()) * problem.mask).sum())
        contrast = max(now / then, 0.0)
        return Fading(contrast, fading.recovered + (fading.contrast - contrast) * float(problem.pattern.mean()))
