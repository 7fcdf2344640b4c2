"""Quicker ways to what the public methods give, which a manifold may offer an optimizer."""

import abc
from collections.abc import Sequence

from torch import Tensor


def is_ours(manifold: object) -> bool:
    """False for a user's subclass, whose own methods a shortcut would pass over."""
    return type(manifold).__module__.startswith("torch_semiriem.")


class SolverGeometry(abc.ABC):
    """What a solver asks again and again of one parameter. All tensors have its shape."""

    @abc.abstractmethod
    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> float:
        """`inner`, summed over all points."""

    @abc.abstractmethod
    def project(self, x: Tensor, u: Tensor) -> Tensor:
        """`proju`."""

    @abc.abstractmethod
    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        """`egrad2rgrad`, projected."""

    @abc.abstractmethod
    def hessian(self, x: Tensor, egrad: Tensor, ehess_u: Tensor, u: Tensor) -> Tensor:
        """`ehess2rhess`."""

    @abc.abstractmethod
    def move(self, x: Tensor, u: Tensor, vectors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """`retr_transp` for one or more vectors."""
