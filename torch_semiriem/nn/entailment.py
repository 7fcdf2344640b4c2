"""Whether one point lies in the cone of another."""

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem._numerics.elementary import ROUNDINGS, cusp_root, cusp_width, dot
from torch_semiriem._numerics.torch_modes import widest_dtype, without_autocast
from torch_semiriem.manifolds.product import Product
from torch_semiriem.manifolds.pseudo_hyperbolic import Hyperbolic

_SUITABLE = (
    "Entailment needs Hyperbolic(n) for entailment cones, or for light cones Minkowski(1, q), "
    "DeSitter(n) or a Product whose only time axis is that of a Minkowski(1, q) factor"
)


class Entailment(torch.nn.Module):
    """A signed margin that is positive where `specific` lies in the cone of `general`.

    On `Hyperbolic` these are the entailment cones of Ganea et al. (ICML 2018) and of MERU, which
    open away from the origin. With s the spacelike coordinates of `general`, the margin is the half
    aperture less the exterior angle, in radians:

        asin(min(1, 2 aperture radius / |s|)) - angle(general, specific)

    MERU's entailment loss is therefore `(-margin).relu()`. Where the angle has no value it counts
    as 0, so that a point entails itself and the origin entails every point.

    On a spacetime the cone is the future light cone, and the margin is `space.precedence`.

    Args:
        space: `Hyperbolic`, or a space with a causal order: `Minkowski(1, q)`, `DeSitter`, or a
            `Product` whose only time axis is that of a `Minkowski(1, q)` factor.
        aperture: The papers' K, in radii. It has no effect on light cones.

    Examples:
        >>> space = sr.Hyperbolic(2)
        >>> animal, dog, car = sr.nn.ToManifold(space)(torch.tensor([[1.0, 0], [3, 0], [0, 3]]))
        >>> sr.nn.Entailment(space)(animal, torch.stack([dog, car]))
        tensor([ 0.2014, -2.1812])
    """

    def __init__(self, space: SpaceForm, aperture: float = 0.1) -> None:
        super().__init__()
        if not isinstance(space, SpaceForm):
            raise TypeError(f"{_SUITABLE}; got {space!r}")
        if not isinstance(space, Hyperbolic):
            try:
                space._require_causal_order()
            except ValueError:
                raise ValueError(f"{_SUITABLE}; got {space!r}") from None
        self.space = space
        self.aperture = _arguments.number("aperture", aperture, positive=True)

    def extra_repr(self) -> str:
        return f"aperture={self.aperture}"

    @without_autocast
    def forward(self, general: Tensor, specific: Tensor) -> Tensor:
        """A margin for each pair of points, which broadcast as in `dist`."""
        if not isinstance(self.space, Hyperbolic):
            return self.space.precedence(general, specific)
        self.space._validate(general, specific)
        moved = self.space.translate(specific, general, inverse=True)
        # The Klein model's coordinates have the same angles at the origin, and cannot overflow.
        heading, (axis, reach) = moved[..., 1:] / moved[..., :1], self._axis_and_reach(general)
        along = dot(heading, axis)
        aside = heading - along * axis
        return self._margin(reach, along, dot(aside, aside)).squeeze(-1)

    @without_autocast
    def all_pairs(self, general: Tensor, specific: Tensor) -> Tensor:
        """The margin of each row of `general` with each row of `specific`, in N × M memory.

        It takes a matrix product in float64, so neither TF32 nor autocast changes it. Apple's MPS
        has no float64: there `forward` is the more accurate beyond about 3 radii.

        Args:
            general: Points of shape `(..., N, p + q)`.
            specific: Points of shape `(..., M, p + q)`.

        Returns:
            A tensor of shape `(..., N, M)`.
        """
        self.space._validate(general, specific)
        if min(general.dim(), specific.dim()) < 2:
            raise ValueError(
                f"all_pairs expects rows of points, got the shapes {tuple(general.shape)} and "
                f"{tuple(specific.shape)}. For a single point, call the layer itself"
            )
        if not isinstance(self.space, Hyperbolic):
            return _all_precedences(self.space, general, specific)
        dtype, wide = torch.promote_types(general.dtype, specific.dtype), widest_dtype(general)
        axis, reach = self._axis_and_reach(general.to(wide))
        end = self.space._point(specific.to(wide))
        heading, height = end.free / end.height, (1 + reach.square()).sqrt()
        square, outward = dot(heading, heading).mT, axis @ heading.mT
        # The translation is a boost along the axis, which leaves the rest of the heading as it is.
        along = (height * outward - reach).to(dtype)
        aside = (square - outward.square()).to(dtype).clamp_min(0)
        # Of a point against itself, only rounding is left.
        noise = torch.finfo(wide).eps * (ROUNDINGS + axis.shape[-1] / 8)
        is_same = (along.abs() <= noise * reach) & (aside <= noise * square)
        return self._margin(reach.to(dtype), along.where(~is_same, 1), aside.where(~is_same, 0))

    def _axis_and_reach(self, general: Tensor) -> tuple[Tensor, Tensor]:
        """The unit direction of the cone's axis, and |s| in radii. At the origin both are 0."""
        free = general[..., 1:] / self.space.radius
        square = dot(free, free)
        is_origin = square < cusp_width(free.dtype)
        reach = square.where(~is_origin, 1).sqrt()
        return (free / reach).where(~is_origin, 0), reach.where(~is_origin, 0)

    def _margin(self, reach: Tensor, along: Tensor, aside: Tensor) -> Tensor:
        """From the part of the heading along the axis, and the square of the rest."""
        # Unlike asin and acos, atan2 has a finite slope at a right angle and on the axis.
        sine = torch.full_like(reach, 2 * self.aperture)
        half_aperture = torch.atan2(sine, cusp_root(((reach - sine) * (reach + sine)).clamp_min(0)))
        no_angle = (reach == 0) | (along.square() + aside < cusp_width(along.dtype))
        angle = torch.atan2(cusp_root(aside), along.where(~no_angle, 1))
        return half_aperture - angle.where(~no_angle, 0)


def _all_precedences(space: SpaceForm, x: Tensor, y: Tensor) -> Tensor:
    """The difference of the points' times, less the distance between their places at time 0."""
    column = sum(space._widths[: space._timed_factor()]) if isinstance(space, Product) else 0
    is_place = torch.arange(x.shape[-1], device=x.device) != column
    here, there = space.projx(x.where(is_place, 0)), space.projx(y.where(is_place, 0))
    elapsed = space.precedence(there, y).unsqueeze(-2) - space.precedence(here, x).unsqueeze(-1)
    return elapsed - space.cdist(here, there)
