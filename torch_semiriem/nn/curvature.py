"""A curvature that is learnt, as a scale on the space of radius 1."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.quadric.quadric import Quadric
from torch_semiriem._geometry.space_form import Measure
from torch_semiriem._numerics.torch_modes import without_autocast
from torch_semiriem.manifolds.projective_hyperbolic import ProjectiveHyperbolic
from torch_semiriem.nn._features import check_features, checked_space, to_point

# On a bound the parameter would be infinite, so it starts at this share of the way there.
_ALMOST = 0.999


class LearnableCurvature(torch.nn.Module):
    """`ToManifold` and the distances of a space whose curvature is learnt.

    A space of radius r is the unit space, scaled by r. So this module divides features by r and
    returns points of the unit space, which every other layer takes. Its own `dist`, `interval` and
    `cdist` scale the results back, to those at the learnt radius.

    The one parameter is the logarithm of the curvature, before a tanh bends it into the bounds.
    Unlike a clamp, that leaves a gradient near a bound. Weight decay draws the curvature to the
    geometric mean of the bounds.

    Args:
        space: A pseudo-hyperbolic space, such as `Hyperbolic(n)`, or a pseudo-sphere, of radius 1.
        curvature: The size 1/r² to start from; the space gives its sign. One that lies on a bound
            starts just inside it.
        bounds: The least and the greatest size.
        device: That of the parameter.
        dtype: That of the parameter.

    Examples:
        >>> curved = sr.nn.LearnableCurvature(sr.Hyperbolic(2), curvature=0.25)
        >>> x, y = curved(torch.tensor([[0.0, 0.0], [0.0, 1.5]]))
        >>> curved.dist(x, y).detach()  # At the radius 2, it is 2 asinh(1.5 / 2).
        tensor(1.3863)
    """

    def __init__(
        self,
        space: Quadric,
        curvature: float = 1.0,
        bounds: tuple[float, float] = (0.1, 10.0),
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(space, Quadric) or isinstance(space, ProjectiveHyperbolic):
            raise TypeError(
                "space must be a pseudo-hyperbolic space (as Hyperbolic) or a pseudo-sphere, got "
                f"{space!r}. For a Product, give each curved factor a module of its own"
            )
        if space.radius != 1:
            raise ValueError(
                f"space must have the radius 1, got {space!r}. To start from that radius, pass "
                f"curvature={space.radius**-2:g}"
            )
        self.space = checked_space("space", space, dtype)
        self.initial = _arguments.number("curvature", curvature, positive=True)
        self.bounds = _checked_bounds(bounds, self.initial)
        low, high = map(math.log, self.bounds)
        self._middle, self._reach = (high + low) / 2, (high - low) / 2
        # FSDP cannot shard a parameter that has no dimension.
        self.raw_curvature = torch.nn.Parameter(torch.empty(1, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Return to the curvature that was passed in."""
        share = (math.log(self.initial) - self._middle) / self._reach
        raw = self._reach * math.atanh(max(-_ALMOST, min(share, _ALMOST)))
        torch.nn.init.constant_(self.raw_curvature, raw)

    def extra_repr(self) -> str:
        return f"bounds={self.bounds}"

    @property
    def curvature(self) -> Tensor:
        """The present size 1/r² of the curvature, as a scalar with a gradient."""
        bent = self._reach * (self.raw_curvature.squeeze(-1) / self._reach).tanh()
        return (self._middle + bent).exp()

    @property
    def radius(self) -> Tensor:
        """The present radius r, as a scalar with a gradient."""
        return self.curvature.rsqrt()

    @without_autocast
    def forward(self, features: Tensor) -> Tensor:
        """From the shape `(..., dimension)` to points of `space`, of shape `(..., p + q)`."""
        check_features(self.space, features)
        return to_point(self.space, features / self.radius)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The geodesic distance between points of `space`, at the learnt radius."""
        return self.space.dist(x, y, keepdim=keepdim) * self.radius

    def interval(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The signed squared distance between points of `space`, at the learnt radius."""
        return self.space.interval(x, y, keepdim=keepdim) / self.curvature

    def cdist(
        self, x: Tensor, y: Tensor, measure: Measure = "dist", smooth: float | Tensor = 0.0
    ) -> Tensor:
        """The space's `cdist` between all pairs of points, at the learnt radius."""
        if not isinstance(smooth, Tensor):
            smooth = _arguments.number("smooth", smooth)
        if measure == "dissimilarity":
            smooth = smooth / self.radius
        power = 2 if measure in ("interval", "dist2") else 1
        return self.space.cdist(x, y, measure, smooth) * self.radius**power


def _checked_bounds(bounds: Any, curvature: float) -> tuple[float, float]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair such as (0.1, 10.0), got {bounds!r}")
    low, high = (_arguments.number("each of the bounds", end, positive=True) for end in bounds)
    if low == high or not low <= curvature <= high:
        raise ValueError(
            f"bounds must be a lower and a higher number with the curvature {curvature:g} between "
            f"them, got {bounds!r}"
        )
    return low, high
