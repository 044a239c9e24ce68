"""One frame of slices against the first, by the local phase of the tags alone.

Intensity cannot be trusted in a slice of a heart: blood loses its tags at once, and tissue passes through the plane.
So each place counts by how clearly it still shows tags, and a place that shows none drags nothing.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..physics.resampling import Resampler, positions_of, sample_at, splines, window
from ..physics.separable import as_tensor
from ..physics.tags import UNFOLDED_DEPTH, Fading
from ..solver.run import Run
from ..solver.tags.fit import masked_unwrap
from ..solver.tracking.fading import FadingFit, FadingProblem
from ..solver.tracking.intensity import Evidence, IntensityTerm
from ..solver.tracking.slice_waves import COHERENCE_THRESHOLD, Reading, TaggedSlices, Waves

REFERENCE_PERIODS = 0.6
OUTLIER_RAD = 1.0
"""A lead beyond this counts for little."""
STILL_RAD, SLIDING_MM = 1.2, 2.0
SLIDING_PERIODS, NEAR_SHARE, LEAST_STILL_SHARE = 1.2, 0.002, 0.3
JUMP_PENALTY = 0.2
SAMPLE_MM2 = 4.0
"""The area that counts as one independent reading."""


def _slices(run: Run, frame: int) -> list[TaggedSlices]:
    views, normal = run.estimate.model.views, run.estimate.calibration.unmeasured_lps
    return [
        TaggedSlices(view, run.scans.read_within(run.estimate.model, frame, s).nan_to_num_(), normal)
        for s, view in enumerate(views)
    ]


class PrintedPhase:
    """For each series and tag, how far the first frame's lines lie from the fitted ones, as a local cosine and sine.

    Fat, flow and the field's error shift them in ways that no smooth bend follows.
    """

    def __init__(self, run: Run) -> None:
        self.offsets = []
        for view, first in zip(run.estimate.model.views, _slices(run, 0), strict=True):
            tags, positions_mm = view.model.tags, positions_of(view.samples, run.device)
            # In the first frame the magnitude of a grid is the product of its tags' own, so each is read alone.
            each = [Waves.of([tag], Fading(), view.samples) for tag in tags]
            smooth, offsets = window(REFERENCE_PERIODS * first.period, first.scan), []
            for tag, waves in zip(tags, each, strict=True):
                along, across = smooth(waves.carriers(tag.angle(positions_mm)[None])[:, 0] * first.detail)
                offset, strength = torch.atan2(across, along) / int(waves.orders[0, 0]), torch.hypot(along, across)
                offsets.append(strength * torch.stack([offset.cos(), offset.sin()]))
            self.offsets.append(torch.stack(offsets, 1))


def _unwrapped(lead: Tensor, is_clear: Tensor) -> Tensor:
    wrapped, mask = lead.cpu().numpy(), is_clear.cpu().numpy()
    unwrapped = masked_unwrap(wrapped, mask)
    turns, (islands, count) = np.rint((unwrapped - wrapped) / (2 * np.pi)), ndimage.label(mask)
    # Most of each island has moved by under half a period, and none of it by much more than a whole one.
    usual = np.r_[0, np.rint(ndimage.median(turns, islands, np.arange(1, count + 1)))] if count else np.zeros(1)
    turned = wrapped + 2 * np.pi * (turns - usual[islands]) * mask
    return as_tensor(np.where(np.abs(turned) < 2.2 * np.pi, turned, wrapped), lead.device)


class PhaseFit(IntensityTerm):
    def __init__(self, run: Run, frame: int) -> None:
        super().__init__(run.scans, run.estimate, run.preset, frame)
        self._run, self._frame = run, frame
        model = self._model = run.estimate.model
        self.slices = _slices(run, frame)
        self._to_samples = [Resampler(model.nodes, view.samples, run.device) for view in model.views]
        self._pools = [Resampler(model.nodes, view.samples, run.device, linear=True).H for view in model.views]
        self._slopes = [splines(model.nodes, model.nodes, run.device, axis) for axis in range(3)]
        self._weights: list[Tensor | float] = [1.0] * len(model.views)
        self._is_locked = False
        self.peak_leads: dict[str, np.ndarray] = {}
        """For each series, the most that its lines have left their rest so far, to be kept with the frame."""

    @property
    def periods(self) -> list[np.ndarray]:
        return [slices.period for slices in self.slices]

    @property
    def details(self) -> list[Tensor]:
        return [slices.detail for slices in self.slices]

    def _waves(self, s: int, fading: Fading) -> Waves:
        waves = Waves.of(self._model.views[s].model.tags, fading, self._model.views[s].samples)
        return waves if self._is_locked else waves.leading()

    def _printed(self, origins_mm: Tensor, s: int) -> tuple[Tensor, Tensor]:
        """For each tag, the angle that was printed on the tissue now at each sample, and how strongly."""
        view, began_mm = self._model.views[s], self._to_samples[s](origins_mm)
        cosine, sine = sample_at(self._run.kept(PrintedPhase).offsets[s], view.samples, began_mm)
        angles = torch.stack([tag.angle(began_mm) for tag in view.model.tags])
        return angles + torch.atan2(sine, cosine), torch.hypot(cosine, sine)

    def _read(self, origins_mm: Tensor, s: int, fading: Fading) -> Reading:
        return self.slices[s].read(self._waves(s, fading).carriers(self._printed(origins_mm, s)[0]))

    def allow_sliding(self, fading: Sequence[Fading]) -> None:
        """Still tissue next to moving tissue has no weight, so that a smooth motion can slide past it."""
        model = self._model
        before = self._run.estimate.frames[self._frame - 1]
        origins_mm = as_tensor(before.origins_mm, model.device)
        for s, slices in enumerate(self.slices):
            at_rest = self._read(model.rest_mm, s, fading[s])
            peak_lead, name = slices.smooth(at_rest.lead.square().sum(0)), f"peak_lead {s}"
            # Tissue that has moved by a whole period only looks still.
            if name in before.memory:
                peak_lead = torch.maximum(peak_lead, as_tensor(before.memory[name], model.device))  # type: ignore[literal-required]
            self.peak_leads[name] = peak_lead.cpu().numpy()
            still = torch.exp(-peak_lead / STILL_RAD**2)
            clarity = self._read(origins_mm, s, fading[s]).clarity.amin(0)
            travel_mm = self._to_samples[s](origins_mm - model.rest_mm).norm(dim=0)
            moving = clarity.clamp(max=1) * (1 - still) * (travel_mm / SLIDING_MM).clamp(max=1).square()
            near = window(SLIDING_PERIODS * slices.period, moving)(moving)
            # Where nearly everything moves, a still spot is only a knot of one smooth motion.
            has_still_tissue = (still * clarity).sum() > LEAST_STILL_SHARE * clarity.sum()
            self._weights[s] = 1 / (1 + (still * near * has_still_tissue / NEAR_SHARE).square())

    def lock(self, origins_mm: Tensor, fading: Sequence[Fading]) -> None:
        """From here on the motion is near enough for the finer waves to count too."""
        self._is_locked = True
        for s, slices in enumerate(self.slices):
            slices.sharpen(self._waves(s, fading[s]).carriers(self._printed(origins_mm, s)[0]))

    def phase_cost(self, origins_mm: Tensor, fading: Sequence[Fading]) -> float:
        """Lower for a motion that lays more clear lines on the printed ones."""
        readings = [self._read(origins_mm, s, one) for s, one in enumerate(fading)]
        return -sum(
            float((one.clarity * one.lead.cos() * w).sum()) for one, w in zip(readings, self._weights, strict=True)
        )

    def prefers(self, origins_mm: Tensor, nearest_mm: Tensor, fading: Sequence[Fading]) -> bool:
        """Whether a motion is worth leaving the nearest lines for. A whole wall fits as well when one line off."""
        penalty = 0.0
        for s, view in enumerate(self._model.views):
            turns = torch.stack([tag.angle(origins_mm) - tag.angle(nearest_mm) for tag in view.model.tags])
            has_jumped = self._to_samples[s](self._waves(s, fading[s]).combined(turns)).abs() > np.pi
            penalty += JUMP_PENALTY * float(
                (self._read(origins_mm, s, fading[s]).clarity * has_jumped * self._weights[s]).sum()
            )
        return self.phase_cost(origins_mm, fading) + penalty < self.phase_cost(nearest_mm, fading)

    def pull(self, origins_mm: Tensor, fading: Sequence[Fading], unwrap: bool = False) -> tuple[Tensor, Tensor]:
        """Curvature and force. With `unwrap`, a lead may pass half a period if its neighbours lead up to it."""
        axes, force = as_tensor(self._model.nodes.axes, origins_mm.device), torch.zeros_like(origins_mm)
        curvature = force.new_zeros(3, *force.shape)
        for s, (view, mask) in enumerate(zip(self._model.views, self._model.explicable(origins_mm), strict=True)):
            waves, reading = self._waves(s, fading[s]), self._read(origins_mm, s, fading[s])
            angles = waves.combined(torch.stack([tag.angle(origins_mm) for tag in view.model.tags]))
            if unwrap:
                weight = reading.clarity
                lead = torch.stack([*map(_unwrapped, reading.lead, weight > COHERENCE_THRESHOLD)])
            else:
                lead, weight = reading.lead, reading.clarity / (1 + (reading.lead / OUTLIER_RAD).square())
            area_mm2 = float(np.prod(view.samples.spacing_mm[self.slices[s].period > 0]))
            weight = weight * mask * self._weights[s] * area_mm2 / SAMPLE_MM2
            total, pull = self._pools[s](torch.stack([weight, weight * lead]))
            slope = torch.tensordot(axes, torch.stack([along(angles) for along in self._slopes]), 1)
            curvature += (slope[:, None] * (slope * total)).sum(2)
            force += (slope * pull).sum(1)
        return curvature, force

    def faded(self, origins_mm: Tensor, fading: Sequence[Fading], fit_fading: FadingFit) -> list[Fading]:
        coarse, operator, masks = self.coarse, self.operator(origins_mm, fading), self.usable(origins_mm)
        improved = []
        for s, tissue in enumerate(operator.warped(coarse.anatomy, coarse.knots)):
            reading, view = self._read(origins_mm, s, fading[s]), self._model.views[s]
            tagged = (reading.clarity / (1 + (reading.lead / OUTLIER_RAD).square()))[: len(view.model.tags)].mean(0)
            mask = masks[s] * Resampler(view.samples, coarse.model.views[s].samples, tagged.device, True)(tagged)
            problem = FadingProblem(operator, s, operator.pattern(s), tissue, self.scans[s], mask)
            fitted = fit_fading(problem, fading[s])
            if max(tag.depth for tag in view.model.tags) <= UNFOLDED_DEPTH:
                contrast = self._contrast(origins_mm, s, tagged)
                level = fitted.recovered + fitted.contrast * float(problem.pattern.mean())
                fitted = Fading(contrast, level - contrast * float(problem.pattern.mean()))
            improved.append(fitted)
        return improved

    def evidence(
        self, origins_mm: Tensor, fading: Sequence[Fading], fit_fading: FadingFit, unwrap: bool = False
    ) -> Evidence:
        curvature, force = self.pull(origins_mm, fading, unwrap)
        return Evidence(curvature, force, self.faded(origins_mm, fading, fit_fading), [0.0] * len(fading))

    def _contrast(self, origins_mm: Tensor, s: int, tagged: Tensor) -> float:
        """Real lines are not quite the model's, so a fit finds them too faint. Where no magnitude folds them, their
        amplitude against the first frame's is the contrast."""
        angles, strengths = self._printed(origins_mm, s)
        now = (strengths * angles.cos() * self.slices[s].detail * tagged).sum()
        return max(float(now / (strengths.square() * tagged).sum().clamp(min=1e-12)), 0.0)
