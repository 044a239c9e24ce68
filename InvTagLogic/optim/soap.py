"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of the gradient's covariance along each axis of a tensor."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.9, 0.98
STEPS_PER_BASIS = 10


class Soap(torch.optim.Optimizer):
    """Each group of parameters may give a `shape`, as which they are seen."""

    def __init__(self, groups: Iterable[dict[str, Any]], lr: float = 1e-3) -> None:
        super().__init__(groups, {"lr": lr, "shape": None})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weights in group["params"]:
                if weights.grad is not None:
                    change = _direction(weights.grad.reshape(group["shape"] or weights.shape), self.state[weights])
                    weights.sub_(change.reshape(weights.shape), alpha=group["lr"])


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        state["covariances"] = [gradient.new_zeros(n, n) for n in gradient.shape]
    for axis, covariance in enumerate(state["covariances"]):
        rows = gradient.movedim(axis, 0).reshape(len(covariance), -1)
        covariance.lerp_(rows @ rows.T, 1 - MEMORY)
    if state["count"] < STEPS_PER_BASIS or state["count"] % STEPS_PER_BASIS == 0:
        # Not every device has eigh, and these matrices are small.
        state["bases"] = [torch.linalg.eigh(one.cpu().double())[1].to(gradient) for one in state["covariances"]]
    state["count"] += 1
    bases, count = state["bases"], state["count"]
    mean = _turned(state["mean"].lerp_(gradient, 1 - MOMENTUM), bases) / (1 - MOMENTUM**count)
    square = state["square"].lerp_(_turned(gradient, bases).square_(), 1 - MEMORY) / (1 - MEMORY**count)
    return _turned(mean.div_(square.sqrt_().add_(1e-12)).clamp_(-1, 1), [basis.T for basis in bases])


def _turned(tensor: Tensor, bases: list[Tensor]) -> Tensor:
    for basis in bases:
        tensor = torch.tensordot(tensor, basis, ([0], [0]))
    return tensor
