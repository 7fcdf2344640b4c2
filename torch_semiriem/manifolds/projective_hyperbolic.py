"""Pseudo-hyperbolic space with opposite points identified."""

import math

import torch
from torch import Tensor

from torch_semiriem._geometry.measures import from_interval
from torch_semiriem._geometry.space_form import Mean, Measure, SpaceForm
from torch_semiriem.manifolds.pseudo_hyperbolic import PseudoHyperbolic


class ProjectiveHyperbolic(PseudoHyperbolic):
    """`PseudoHyperbolic(p, q)` with x and -x as one point, so that a geodesic joins any two.

    It is the space of Law, *Ultrahyperbolic Neural Networks*. With `a = |<x,y>|/r²`, `dist` is
    `r acosh a` for a ≥ 1 and `r acos a` below, and `dissimilarity` smooths that. A point is stored
    as either of its two signs, and the vector `v` at `x` is the vector `-v` at `-x`.

    Args:
        p: The number of timelike ambient axes, which come first; at least 1.
        q: The number of spacelike ambient axes.
        radius: A positive number; the curvature is `-1/radius²`.
    """

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The velocity of the geodesic from `x` to the nearer of `y` and `-y`."""
        return super().logmap(x, self._side(x, y) * y)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Parallel transport along the geodesic of `logmap`, as a vector at `y` itself."""
        side = self._side(x, y)
        return side * super().transp(x, side * y, v)

    def _has_geodesic(self, x: Tensor, y: Tensor) -> Tensor:
        return SpaceForm._has_geodesic(self, x, y)

    def _translate(self, x: Tensor, to: Tensor, inverse: bool) -> Tensor:
        # The two signs of `to` must give one isometry: take the one that begins positive.
        first = (to != 0).to(torch.uint8).argmax(-1, keepdim=True)
        side = to.detach().gather(-1, first).sign()
        return side * super()._translate(x, side * to, inverse)

    def _side(self, x: Tensor, y: Tensor) -> Tensor:
        """-1 where `y` is over a quarter turn from `x`, else 1. Far out `<x,y>` would cancel."""
        self._validate(x, y)
        interval = super()._measure("interval", x.detach(), y.detach(), 0.0)
        return torch.where(interval < -((math.pi / 2 * self.radius) ** 2), -1, 1).unsqueeze(-1)

    def _time_difference(self, x: Tensor, y: Tensor) -> Tensor:
        time, period = super()._time_difference(x, y), self._time_period()
        return time - period * (time.detach() / period).round()

    def _time_period(self) -> float:
        return math.pi * self.radius

    def _inner_product_form(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # The interval follows |<x,y>|, so the quadric's form would rank by the stored sign.
        return SpaceForm._inner_product_form(self, x)

    def _centroid(self, x: Tensor, mean: Mean, *, once: bool = False) -> Tensor:
        raise NotImplementedError(
            f"{self} has no centroid, since a mean would depend on each point's sign. Choose the "
            "signs, and take the centroid of PseudoHyperbolic"
        )

    def _measure(self, measure: Measure, x: Tensor, y: Tensor, smooth: float | Tensor) -> Tensor:
        # The interval rises with <x,y>/<x,x>, so that to the nearer sign is the larger.
        direct = super()._measure("interval", x, y, 0.0)
        interval = direct.maximum(super()._measure("interval", x, -y, 0.0))
        return from_interval(measure, interval, smooth, has_space=self.q > 0)

    def _of_chords(
        self, measure: Measure, smooth: float | Tensor, chords: Tensor, dtype: torch.dtype
    ) -> Tensor:
        # The chord to the nearer of y and -y. The backward pass of `maximum` would be slow.
        side = (chords.detach() + 0.5).sign()
        return super()._of_chords(
            measure, smooth, torch.addcmul((side - 1) / 2, side, chords), dtype
        )
