"""The wrapped normal distribution, at any signature."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_semiriem import _arguments
from torch_semiriem._numerics.torch_modes import without_autocast
from torch_semiriem.distributions._support import OnManifold
from torch_semiriem.distributions._wrapping import log_density, wrapped
from torch_semiriem.nn._features import (
    SpaceOrProduct,
    checked_space,
    split_features,
    split_points,
)


class WrappedNormal(Distribution):
    """A normal distribution that is wrapped around the origin, and then translated to `loc`.

    On `Hyperbolic` it is the wrapped normal of Nagano et al. (2019), and on Minkowski space a
    `Normal`. With several time axes, timelike and spacelike directions are wrapped separately, so
    the density is positive even where no geodesic leads from `loc`. It is a density with respect to
    the space's own volume. On a `Product` the factors are independent.

    `rsample` is reparameterized. `biject_to` and `transform_to` know `support`, and reach it
    through `ToManifold`'s features.

    Args:
        space: A Minkowski space, a pseudo-hyperbolic space, a pseudo-sphere, or a `Product` of
            those.
        loc: Points of shape `(..., p + q)`, which give the dtype and the device.
        scale: Positive standard deviations, as distances, which broadcast to
            `(..., space.dimension)` and are ordered like `ToManifold`'s features. Along a
            direction that closes on itself, a scale above a full turn of 2πr counts as 2πr. Keep
            it well above the rounding of `loc`, which in float32 is 10⁻³ r at 9 radii out.
        validate_args: As in `torch.distributions`. The checks wait for a GPU.

    Examples:
        >>> space = sr.PseudoHyperbolic(2, 3)
        >>> prior = sr.distributions.WrappedNormal(space, space.origin(), 1.0)
        >>> posterior = sr.distributions.WrappedNormal(space, space.random(8, 5), torch.rand(8, 4))
        >>> z = posterior.rsample((100,))
        >>> kl = (posterior.log_prob(z) - prior.log_prob(z)).mean(0)
        >>> z.shape, kl.shape
        (torch.Size([100, 8, 5]), torch.Size([8]))
    """

    has_rsample = True

    @without_autocast
    def __init__(
        self,
        space: SpaceOrProduct,
        loc: Tensor,
        scale: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        self.space = checked_space("space", space, or_product=True)
        if isinstance(loc, Tensor) and loc.shape[-1:] != space.point_shape:
            raise ValueError(
                f"loc must be points of {space}, of shape (..., {space.point_shape[0]}), got "
                f"{tuple(loc.shape)}. ToManifold makes a point of {space.dimension} features"
            )
        space._validate(loc)
        if not isinstance(scale, Tensor):
            scale = loc.new_full((), _arguments.number("scale", scale, positive=True))
        batch_shape = _batch_shape(space, loc, scale)
        self.loc = loc.expand(*batch_shape, -1)
        self.scale = scale.to(loc).expand(*batch_shape, space.dimension)
        super().__init__(batch_shape, torch.Size(space.point_shape), validate_args)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        """`loc` lies on the manifold, and `scale` is positive."""
        return {"loc": OnManifold(self.space), "scale": constraints.positive}

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> OnManifold:
        """The points of the space."""
        return OnManifold(self.space)

    @property
    def mean(self) -> Tensor:
        """`loc`, about which the distribution is symmetric. The coordinates' mean is no point."""
        return self.loc

    @property
    def mode(self) -> Tensor:
        """`loc`."""
        return self.loc

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """This distribution with a larger batch shape, sharing its memory."""
        new, batch_shape = self._get_checked_instance(WrappedNormal, _instance), tuple(batch_shape)
        new.space = self.space
        new.loc, new.scale = self.loc.expand(*batch_shape, -1), self.scale.expand(*batch_shape, -1)
        Distribution.__init__(new, torch.Size(batch_shape), self.event_shape, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Points of shape `(*sample_shape, *batch_shape, p + q)`, with gradients."""
        shape = (*sample_shape, *self.scale.shape)
        noise = torch.randn(shape, dtype=self.scale.dtype, device=self.scale.device)
        return self.space.translate(_around_origin(self.space, noise, self.scale), self.loc)

    @without_autocast
    def log_prob(self, value: Tensor) -> Tensor:
        """The log density at points. On a space of two sheets it is -inf off the sheet of `loc`."""
        if self._validate_args:
            self._validate_sample(value)
        centred = split_points(self.space, self.space.translate(value, self.loc, inverse=True))
        parts = zip(split_features(self.space, self.scale), centred, strict=True)
        first, *others = (log_density(space, x, scale) for (space, scale), x in parts)
        return sum(others, first).squeeze(-1)


def _around_origin(space: SpaceOrProduct, noise: Tensor, scale: Tensor) -> Tensor:
    parts = zip(split_features(space, noise), split_features(space, scale), strict=True)
    return torch.cat([wrapped(factor, own, spread) for (factor, own), (_, spread) in parts], -1)


def _batch_shape(space: SpaceOrProduct, loc: Tensor, scale: Tensor) -> torch.Size:
    wanted = (*loc.shape[:-1], space.dimension)
    try:
        shape = torch.broadcast_shapes(wanted, scale.shape)
    except RuntimeError:
        shape = torch.Size()
    if shape[-1:] == (space.dimension,):
        return shape[:-1]
    raise ValueError(
        f"scale must broadcast to {wanted}, which is the batch shape of loc and the dimension of "
        f"{space}, got {tuple(scale.shape)}. For one scale a point, end its shape with 1"
    )
