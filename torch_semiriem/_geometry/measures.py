"""Lengths that follow from the interval, which is a geodesic's signed squared length."""

import abc

import torch
from torch import Tensor

from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem._geometry.space_form import Measure
from torch_semiriem._numerics.elementary import smoothed_root


def from_interval(
    measure: Measure, interval: Tensor, smooth: float | Tensor, *, has_space: bool
) -> Tensor:
    """`measure` of pairs with this interval. `has_space` says that some direction is spacelike."""
    if measure == "interval":
        return interval
    if measure == "dist2":
        # Not abs, whose second derivative at 0 would lose the Hessian at x = y.
        return torch.where(interval < 0, -interval, interval) if has_space else -interval
    return smoothed_root(interval, smooth)


class ClosedFormLengths(SemiRiemannianManifold):
    """Gives `dist` and `dist2` to a space whose `logmap` has a closed form, for some metrics."""

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The length `√|<u,u>|` of the geodesic with the velocity `u = logmap(x, y)`.

        Under an indefinite scalar product it is 0 on the whole light cone. There the gradient is 0.

        Raises:
            ValueError: If no geodesic joins the points.
            NotImplementedError: If the metric's geodesics have no closed form.
        """
        return self._length("dist", x, y, keepdim)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """`dist` squared; under a definite scalar product its Hessian is right at `x == y` too."""
        return self._length("dist2", x, y, keepdim)

    def _has_lengths(self) -> bool:
        return True

    def _interval(self, x: Tensor, y: Tensor) -> Tensor:
        return self.scalar_product(x, self.logmap(x, y))

    def _length(self, measure: Measure, x: Tensor, y: Tensor, keepdim: bool) -> Tensor:
        if not self._has_lengths():
            return super().dist(x, y, keepdim=keepdim)
        self._validate(x, y)
        length = from_interval(measure, self._interval(x, y), 0.0, has_space=self._has_space())
        return length.reshape(*length.shape, *[1] * self.ndim) if keepdim else length

    @abc.abstractmethod
    def _has_space(self) -> bool:
        """Whether some direction is spacelike."""
