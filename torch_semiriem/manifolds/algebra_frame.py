"""A first-order step on a matrix group, worked out in the Lie algebra.

There the companion needs no matrix product, and a vector is translated once in each direction.
"""

from typing import TYPE_CHECKING

from torch import Tensor

from torch_semiriem.manifolds.matrix_functions import exponential, short_flow
from torch_semiriem.manifolds.modes import without_autocast
from torch_semiriem.manifolds.shortcuts import StepFrame
from torch_semiriem.manifolds.step_rule import Scalar

if TYPE_CHECKING:
    from torch_semiriem.manifolds.matrix_group import MatrixGroup


class AlgebraFrame(StepFrame):
    """The coordinates of the vector `AX` at `A` are `X`."""

    # `short_flow` is exact beside the whole matrix, which says little of a row far below the rest.
    _has_even_rows = False

    def __init__(self, group: "MatrixGroup", x: Tensor) -> None:
        self._group, self._x = group, x

    @without_autocast
    def gradient(self, egrad: Tensor) -> Tensor:
        group = self._group
        return group._weigh(group._project(group._pull_back_gradient(self._x, egrad)), -1)

    @without_autocast
    def coordinates(self, u: Tensor) -> Tensor:
        return self._group._generator(self._x, u)

    def square(self, u: Tensor) -> Tensor:
        return (u * self._group._weigh(u, 1)).sum((-2, -1), keepdim=True)

    @without_autocast
    def retr(self, u: Tensor) -> Tensor:
        return self._settle(exponential(u)(self._x), u)

    @without_autocast
    def retr_transp(self, u: Tensor, v: Tensor, share: Scalar | None) -> tuple[Tensor, Tensor]:
        if share is None:
            return self.retr(u), self._group._carry(self._x, u, v)
        # A step along the vector that it carries leaves that vector's coordinates as they are.
        if self._has_even_rows and (flow := short_flow(self._x, u)) is not None:
            return self._settle(flow[0], u), flow[1].div_(share)
        y = self.retr(u)
        return y, y @ v

    def _settle(self, y: Tensor, u: Tensor) -> Tensor:
        """The end `y` of the step `u` without its drift; NaN where it is out of range."""
        return self._group._settle(y)
