"""Quicker ways to what the public methods give, which a manifold may offer an optimizer."""

import abc
from collections.abc import Sequence

from torch import Tensor

from torch_semiriem.manifolds.step_rule import Scalar


def is_ours(manifold: object) -> bool:
    """False for a user's subclass, whose own methods a shortcut would pass over."""
    return type(manifold).__module__.startswith("torch_semiriem.")


class StepFrame(abc.ABC):
    """Coordinates of the tangent spaces at some points, in which SGD and Adam take one step.

    `u` and `v` are given in these coordinates, except to `coordinates`.
    """

    @abc.abstractmethod
    def gradient(self, egrad: Tensor) -> Tensor:
        """The coordinates of `egrad2rgrad`."""

    @abc.abstractmethod
    def coordinates(self, u: Tensor) -> Tensor:
        """Those of an ambient vector that is tangent."""

    @abc.abstractmethod
    def square(self, u: Tensor) -> Tensor:
        """`inner`, with the dimensions kept."""

    def component_square(self, u: Tensor) -> Tensor:
        """`component_inner`."""
        return self.square(u)

    @abc.abstractmethod
    def retr(self, u: Tensor) -> Tensor:
        """Where the step ends."""

    @abc.abstractmethod
    def retr_transp(self, u: Tensor, v: Tensor, share: Scalar | None) -> tuple[Tensor, Tensor]:
        """Where the step ends, and `v` as an ambient vector there. If given, `share v` is `u`."""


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
