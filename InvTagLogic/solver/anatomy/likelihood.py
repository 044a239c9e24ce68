"""The data term for the anatomy, ½ Σ w (g - A a)², with everything else fixed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...physics.forward import ForwardModel, FrameOperator, SeriesModel, adjoint_sum
from ...physics.noise import expected_signal, white_noise
from ...physics.separable import Separable
from ...physics.slabs import Rows, joined, side_by_side
from ...physics.thinning import Thinned
from .preconditioner import smoothed_power

FRAME_SEED_STEP = 7919


@dataclass(frozen=True, eq=False)
class Observed:
    """One frame: its operator, and for each series a way to read the scan, where it counts and its error."""

    operator: FrameOperator
    read: Callable[[int], Tensor]
    usable: list[Tensor]
    noises: list[float]


def signed_scan(model: SeriesModel, scan: Tensor, predicted: Tensor) -> Tensor:
    """The scan as a linear model should match it: with the sign that magnitude took, and without the noise floor."""
    if model.rician:
        return expected_signal(scan, predicted, model.noise)
    return scan.copysign(predicted) if model.magnitude_last else scan


class DataTerm:
    def __init__(self, model: ForwardModel, frames: Sequence[Observed], seed: int) -> None:
        self.model, self._frames, self._seed = model, frames, seed
        self.is_linear = not any(view.model.rician or view.model.magnitude_last for view in model.views)
        self.sample_count = sum(mask.numel() for frame in frames for mask in frame.usable)
        self.cosine = Separable.cosine(model.region.shape, model.device)

    @cached_property
    def _thinned(self) -> list[Thinned]:
        """A lone frame's fit starts far from its end, where the error of thinning at the faces would show."""
        return [Thinned(view, self.model.device, is_exact=len(self._frames) == 1) for view in self.model.views]

    @cached_property
    def _counts(self) -> dict[Observed, list[Tensor]]:
        return {frame: [*map(Thinned.counts, self._thinned, frame.usable)] for frame in self._frames}

    def _back(self, blurs: list[Separable], scans_of: Callable[[Observed], Iterator[Tensor]]) -> Tensor:
        """Aᵀ of what `scans_of` makes for each frame."""

        def back(frame: Observed) -> list[tuple[bool, Tensor]]:
            return frame.operator.pull_back(b.H.rows_of(scan) for b, scan in zip(blurs, scans_of(frame), strict=True))

        return adjoint_sum(side_by_side(back, self._frames, self.model.device), self.model)

    def _through(
        self, anatomy: Tensor, on_scan: Callable[[Observed, int, Rows], Tensor], blurs: list[Separable] | None = None
    ) -> Tensor:
        """Aᵀ on_scan(A anatomy)."""
        knots = self.model.knots(anatomy) if any(frame.operator.moves for frame in self._frames) else None
        used = blurs or [view.blur for view in self.model.views]

        def scans_of(frame: Observed) -> Iterator[Tensor]:
            for s, predicted in enumerate(frame.operator.rows_through(used, anatomy, knots)):
                yield on_scan(frame, s, predicted)

        return self._back(used, scans_of)

    def normal(self, anatomy: Tensor) -> Tensor:
        """Aᵀ W A a, from thinned samples."""
        counts, blurs = self._counts, [thinned.blur for thinned in self._thinned]
        return self._through(anatomy, lambda f, s, rows: _masked(rows, counts[f][s], f.noises[s] ** -2), blurs)

    def _error(self, frame: Observed, s: int, predicted: Rows) -> Rows:
        model, scan = self.model.views[s].model, frame.read(s)

        def error(rows: slice) -> Tensor:
            slab = predicted(rows)
            return signed_scan(model, scan[rows].nan_to_num(), slab).sub_(slab)

        return error

    def descent(self, anatomy: Tensor) -> Tensor:
        """Aᵀ W (g - A a)."""
        return self._through(anatomy, lambda frame, s, predicted: _weighted(frame, s, self._error(frame, s, predicted)))

    def misfit(self, anatomy: Tensor) -> tuple[Tensor, Tensor]:
        """The unweighted Σ (g - A a)², and its gradient."""
        squares: dict[tuple[int, int], Tensor] = {}

        def error(frame: Observed, s: int, predicted: Rows) -> Tensor:
            left = _masked(self._error(frame, s, predicted), frame.usable[s], 1.0)
            squares[self._frames.index(frame), s] = left.square().sum()
            return left

        gradient = self._through(anatomy, error).mul_(-2)
        return torch.stack([squares[key] for key in sorted(squares)]).sum(), gradient

    @cached_property
    def curvature(self) -> Tensor:
        """The diagonal of Aᵀ W A in the cosine basis."""

        counts = self._counts

        def noises(frame: Observed) -> Iterator[Tensor]:
            generator = torch.Generator().manual_seed(self._seed + FRAME_SEED_STEP * self._frames.index(frame))
            for count, noise in zip(counts[frame], frame.noises, strict=True):
                yield white_noise(count.shape, generator, count.device).mul_(count.float().sqrt_()).div_(noise)

        return smoothed_power(self.cosine(self._back([thinned.blur for thinned in self._thinned], noises)))


def _weighted(frame: Observed, s: int, values: Rows) -> Tensor:
    return _masked(values, frame.usable[s], frame.noises[s] ** -2)


def _masked(values: Rows, usable: Tensor, weight: float) -> Tensor:
    like = usable.new_empty(0, dtype=torch.float32)
    # Bytes turn into floats several times as fast as booleans do.
    return joined(lambda rows: values(rows).mul_(usable[rows].view(torch.uint8)).mul_(weight), usable.shape, like)
