"""The quadrics <x,x> = -r²."""

import math
from typing import Self

import geoopt
import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.quadric.quadric import Quadric
from torch_semiriem._numerics.elementary import dot, unit_or_first_axis
from torch_semiriem._numerics.torch_modes import refuse_or_nan


class PseudoHyperbolic(Quadric):
    """The points of R^{p,q} with `<x,x> = -radius²`. The origin lies on the first axis.

    Args:
        p: The number of timelike ambient axes, which come first; at least 1. With exactly one,
            the space has two sheets, and no geodesic joins them.
        q: The number of spacelike ambient axes.
        radius: A positive number; the curvature is `-1/radius²`.

    Example:
        >>> space = sr.PseudoHyperbolic(2, 1)
        >>> steps = torch.tensor([[0.0, 0.5, 0.0], [0.0, 0.0, 2.0]])  # Timelike, then spacelike.
        >>> space.interval(space.origin(), space.expmap0(steps))
        tensor([-0.2500,  4.0000])
    """

    _sign = 1

    def _time_difference(self, x: Tensor, y: Tensor) -> Tensor:
        start, end = (unit_or_first_axis(self._split(point)[0]) for point in (x, y))
        sine = start[..., 0] * end[..., 1] - start[..., 1] * end[..., 0]
        return self.radius * torch.atan2(sine, (start * end).sum(-1))

    def _time_period(self) -> float:
        return 2 * math.pi * self.radius

    def _require_causal_order(self) -> None:
        why = "its timelike geodesics are closed" if self.p > 1 else "it has no timelike direction"
        raise ValueError(self._no_causal_order(f": {why}"))


class Hyperbolic(PseudoHyperbolic):
    """Hyperbolic space as the hyperboloid (Lorentz model), one sheet of `PseudoHyperbolic(1, n)`.

    Args:
        n: The dimension; a point has n + 1 coordinates.
        radius: A positive number; the curvature is `-1/radius²`.

    Example:
        >>> plane = sr.Hyperbolic(2)
        >>> x, y = plane.expmap0(torch.tensor([[0.0, 3.0, 0.0], [0.0, 0.0, 4.0]]))
        >>> plane.dist(x, y)  # Not 5: the way back through the origin is hardly longer.
        tensor(6.3097)
    """

    _one_sheet = True

    def __init__(self, n: int, radius: float = 1.0) -> None:
        super().__init__(1, _arguments.integer("n", n, at_least=1), radius)

    def extra_repr(self) -> str:
        return f"{self.q}, radius={self.radius}"

    @classmethod
    def from_geoopt(cls, manifold: geoopt.Manifold, n: int) -> Self:
        """The space of dimension `n` with the curvature of geoopt's `Lorentz` or `PoincareBall`."""
        if isinstance(manifold, geoopt.Lorentz):
            return cls(n, manifold.k.item() ** 0.5)
        if isinstance(manifold, geoopt.PoincareBall):
            return cls(n, manifold.c.item() ** -0.5)
        raise TypeError(f"expected geoopt's Lorentz or PoincareBall, got {manifold!r}")

    def lorentz(self, dtype: torch.dtype | None = None) -> geoopt.Lorentz:
        """geoopt's `Lorentz` with `k = radius²`, whose points have the same coordinates."""
        return geoopt.Lorentz(torch.tensor(self.radius**2, dtype=dtype))

    def poincare_ball(self, dtype: torch.dtype | None = None) -> geoopt.PoincareBall:
        """geoopt's `PoincareBall` with `c = 1/radius²`, where `to_poincare` puts points."""
        return geoopt.PoincareBall(torch.tensor(self.radius**-2, dtype=dtype))

    def to_poincare(self, x: Tensor) -> Tensor:
        """The n coordinates of points in the Poincaré ball of this radius."""
        return self.radius * self._point(x).in_ball()

    def from_poincare(self, point: Tensor) -> Tensor:
        """The inverse of `to_poincare`.

        Raises:
            ValueError: If a point is not inside the ball. Under vmap, export and compile it
                gives NaN.
        """
        if not isinstance(point, Tensor):
            raise TypeError(f"{self} expects tensors, got {type(point).__name__}")
        _arguments.floating("point", point.dtype)
        if point.shape[-1:] != (self.q,):
            raise ValueError(f"expected the shape (..., {self.q}), got {tuple(point.shape)}")
        room = 1 - dot(point, point) / self.radius**2
        return refuse_or_nan(
            self.projx(torch.cat([room, 2 * point / room], -1)),
            ~(room > 0),
            lambda: f"a point of the Poincaré ball must be shorter than {self.radius}",
        )


class AntiDeSitter(PseudoHyperbolic):
    """Anti-de Sitter spacetime, `PseudoHyperbolic(2, n - 1)`.

    Args:
        n: The dimension; a point has n + 1 coordinates.
        radius: A positive number; the curvature is `-1/radius²`.

    Example:
        >>> space = sr.AntiDeSitter(2)
        >>> later = space.expmap0(torch.tensor([[0.0, 1.0, 0.0], [0.0, 6.0, 0.0]]))
        >>> space.time_difference(space.origin(), later)  # Time closes after 2π.
        tensor([ 1.0000, -0.2832])
    """

    def __init__(self, n: int, radius: float = 1.0) -> None:
        super().__init__(2, _arguments.integer("n", n, at_least=1) - 1, radius)

    def extra_repr(self) -> str:
        return f"{self.q + 1}, radius={self.radius}"
