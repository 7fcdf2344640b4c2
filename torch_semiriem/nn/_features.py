"""The coordinates in which layers see a point: `dimension` numbers, the timelike ones first.

On a quadric they are the free block as it is, and the stereographic image of the round block's
direction. Nothing is exponentiated, and at the origin the map is an isometry. A product has
those of each factor in turn.
"""

from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.quadric.chart import Point, squarable
from torch_semiriem._geometry.quadric.quadric import Quadric
from torch_semiriem._numerics.elementary import dot
from torch_semiriem._numerics.torch_modes import without_autocast
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.manifolds.product import Product
from torch_semiriem.manifolds.projective_hyperbolic import ProjectiveHyperbolic

Space = Minkowski | Quadric
SpaceOrProduct = Space | Product
Checked = TypeVar("Checked", bound=SpaceOrProduct)


def checked_space(
    name: str, space: Checked, dtype: torch.dtype | None = None, *, or_product: bool = False
) -> Checked:
    """Refuse a space that has no features, or whose points `dtype` cannot hold."""
    for factor in factors(space) if or_product else (space,):
        # torch 2.9 cannot compile `isinstance` with the union `Space`.
        if not isinstance(factor, (Minkowski, Quadric)) or isinstance(factor, ProjectiveHyperbolic):
            products = "A Product of those will do too"
            given = "a tensor" if isinstance(space, Tensor) else repr(space)
            raise TypeError(
                f"{name} must be a Minkowski space, a pseudo-hyperbolic space (as Hyperbolic) or a "
                f"pseudo-sphere, got {given}. "
                + (products if or_product else "For a Product, apply a layer to each factor")
            )
    _arguments.integer(f"the dimension of {name}", space.dimension, at_least=1)
    if dtype is not None:
        space._validate_dtype(dtype)
    return space


def factors(space: Any) -> tuple[Any, ...]:
    """Those of a product. Any other space is its own one."""
    return space.spaces if isinstance(space, Product) else (space,)


def split_points(space: SpaceOrProduct, x: Tensor) -> tuple[Tensor, ...]:
    """Each factor's coordinates."""
    if not isinstance(space, Product):
        return (x,)
    return x.split([factor.point_shape[0] for factor in space.spaces], -1)


def split_features(space: SpaceOrProduct, features: Tensor) -> Iterator[tuple[Space, Tensor]]:
    """Each factor with its features."""
    if not isinstance(space, Product):
        return iter([(space, features)])
    parts = features.split([factor.dimension for factor in space.spaces], -1)
    return zip(factors(space), parts, strict=True)


def turn_and_free(space: Quadric, features: Tensor) -> tuple[Tensor, ...]:
    """The features that turn the round block, and those of the free block."""
    turns, frees, sign, _ = space._layout
    return features.split([turns - 1, frees][::sign], -1)[::sign]


def padded_length(rows: Tensor) -> Tensor:
    """The Euclidean length, padded by a rounding so that a zero row has a direction's gradient."""
    return (dot(rows, rows) + torch.finfo(rows.dtype).eps ** 2).sqrt()


def check_features(space: SpaceOrProduct, features: Tensor) -> None:
    """Refuse features of the wrong type, dtype or shape."""
    if not isinstance(features, Tensor):
        raise TypeError(f"expected a tensor of features, got {type(features).__name__}")
    space._validate_dtype(features.dtype)
    if features.shape[-1:] != (space.dimension,):
        raise ValueError(
            f"a point of {space} has {space.dimension} features, so the shape must be "
            f"(..., {space.dimension}), got {tuple(features.shape)}"
        )


@without_autocast
def to_point(space: SpaceOrProduct, features: Tensor) -> Tensor:
    """The points that have these features."""
    check_features(space, features)
    if isinstance(space, Product):
        return torch.cat([to_point(*own) for own in split_features(space, features)], -1)
    if isinstance(space, Minkowski):
        return features
    limit, radius = squarable(features.dtype), space.radius
    turn, free = turn_and_free(space, features.clamp(-limit, limit))
    if space._layout.round_width == 1:
        axis = free.new_ones(1)
    else:
        turn = turn / (2 * radius)
        scale = 2 / (1 + dot(turn, turn))
        axis = torch.cat([scale - 1, scale * turn], -1)
    return space._layout.place(Point.over(axis, free, radius))


@without_autocast
def to_features(space: SpaceOrProduct, x: Tensor) -> Tensor:
    """The inverse of `to_point`. Of two sheets, it does not tell which a point is on."""
    space._validate(x)
    if isinstance(space, Product):
        parts = zip(factors(space), split_points(space, x), strict=True)
        return torch.cat([to_features(*own) for own in parts], -1)
    if isinstance(space, Minkowski):
        return x
    round_block, free = space._split(x)
    if space._layout.round_width == 1:
        return free
    axis = round_block / dot(round_block, round_block).sqrt()
    first, rest = axis[..., :1], axis[..., 1:]
    # This is 1 + first, which would cancel near the direction opposite to the origin's.
    depth = torch.where(first > 0, 1 + first, dot(rest, rest) / (1 + first.abs()))
    # That direction lies at infinity, so one that rounds to it stands in.
    eps = torch.finfo(x.dtype).eps
    turn = torch.where(depth < eps**2, 1 / eps, rest / depth.clamp_min(eps**2))
    return space._layout.join(2 * space.radius * turn, free)
