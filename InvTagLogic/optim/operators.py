"""Linear operators: `A(x)` applies one, `A.H` is its adjoint, and `A @ B` applies B and then A."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

X = TypeVar("X")
Y = TypeVar("Y")
W = TypeVar("W")


class LinearOperator(Protocol[X, Y]):
    """⟨A x, y⟩ = ⟨x, Aᴴ y⟩. A subclass gives `__call__` and `adjoint`."""

    def __call__(self, x: X, /) -> Y: ...

    def adjoint(self, y: Y, /) -> X: ...

    @property
    def H(self) -> LinearOperator[Y, X]:
        return _Pair(self.adjoint, self)

    def __matmul__(self, first: LinearOperator[W, X]) -> LinearOperator[W, Y]:
        return _Pair(lambda w: self(first(w)), lambda y: first.adjoint(self.adjoint(y)))


@dataclass
class _Pair(LinearOperator[X, Y]):
    forward: Callable[[X], Y]
    backward: Callable[[Y], X]

    def __call__(self, x: X) -> Y:
        return self.forward(x)

    def adjoint(self, y: Y) -> X:
        return self.backward(y)
