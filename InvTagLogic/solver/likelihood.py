"""The data term for the anatomy, ½ Σ w (g - A a)², with everything else fixed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..physics.forward import ForwardModel, FrameOperator, SeriesModel, adjoint_sum
from ..physics.noise import expected_signal
from ..physics.separable import Separable
from ..physics.slabs import in_threads, slabs_of
from .curvature import smoothed_power, white_noise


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

    def _back(self, anatomy: Tensor | None, on_scan: Callable[[Observed, int, Tensor], Tensor]) -> Tensor:
        """Aᵀ on_scan(A anatomy), one series at a time."""
        views = self.model.views
        moves = anatomy is not None and any(frame.operator.moves for frame in self._frames)
        knots = self.model.knots(anatomy) if anatomy is not None and moves else None

        def on_views(frame: Observed) -> Iterator[Tensor]:
            predictions: Iterator[Tensor]
            if anatomy is None:
                predictions = (torch.empty(view.samples.shape, device=self.model.device) for view in views)
            else:
                predictions = frame.operator.each(anatomy, knots)
            for s, predicted in enumerate(predictions):
                yield views[s].blur.adjoint(on_scan(frame, s, predicted))

        return adjoint_sum((frame.operator.pull_back(on_views(frame)) for frame in self._frames), self.model)

    def normal(self, anatomy: Tensor) -> Tensor:
        """Aᵀ W A a."""
        return self._back(anatomy, _weighted)

    def _error(self, frame: Observed, s: int, predicted: Tensor) -> Tensor:
        return signed_scan(self.model.views[s].model, frame.read(s).nan_to_num(), predicted).sub_(predicted)

    def descent(self, anatomy: Tensor) -> Tensor:
        """Aᵀ W (g - A a)."""
        return self._back(anatomy, lambda frame, s, predicted: _weighted(frame, s, self._error(frame, s, predicted)))

    def misfit(self, anatomy: Tensor) -> tuple[Tensor, Tensor]:
        """The unweighted Σ (g - A a)², and its gradient."""
        total = anatomy.new_zeros(())

        def error(frame: Observed, s: int, predicted: Tensor) -> Tensor:
            left = self._error(frame, s, predicted).mul_(frame.usable[s])
            total.add_(left.square().sum())
            return left

        return total, self._back(anatomy, error).mul_(-2)

    @cached_property
    def curvature(self) -> Tensor:
        """The diagonal of Aᵀ W A in the cosine basis."""
        generator = torch.Generator().manual_seed(self._seed)

        def noise(frame: Observed, s: int, like: Tensor) -> Tensor:
            return _weighted(frame, s, white_noise(like.shape, generator, like.device).mul_(frame.noises[s]))

        return smoothed_power(self.cosine(self._back(None, noise)))


def _weighted(frame: Observed, s: int, values: Tensor) -> Tensor:
    def weigh(rows: slice) -> None:
        values[rows].mul_(frame.usable[s][rows].view(torch.uint8)).mul_(frame.noises[s] ** -2)

    list(in_threads(weigh, slabs_of(values.shape, values)))
    return values
