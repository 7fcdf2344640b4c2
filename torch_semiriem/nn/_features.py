"""The coordinates in which layers see a point: `dimension` numbers, the timelike ones first.

On a quadric they are the free block as it is, and the stereographic image of the round block's
direction. Nothing is exponentiated, and at the origin the map is an isometry.
"""

from typing import Any

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.quadric.chart import Point, squarable
from torch_semiriem._geometry.quadric.quadric import Quadric
from torch_semiriem._numerics.elementary import dot
from torch_semiriem._numerics.torch_modes import without_autocast
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.manifolds.projective_hyperbolic import ProjectiveHyperbolic

Space = Minkowski | Quadric


def checked_space(name: str, space: Any, dtype: torch.dtype | None = None) -> Space:
    """Refuse a space that has no features, or whose points `dtype` cannot hold."""
    if not isinstance(space, Space) or isinstance(space, ProjectiveHyperbolic):
        raise TypeError(
            f"{name} must be a Minkowski space, a pseudo-hyperbolic space or a pseudo-sphere, "
            f"got {space!r}. For a Product, apply a layer to each factor"
        )
    _arguments.integer(f"the dimension of {name}", space.dimension, at_least=1)
    if dtype is not None:
        space._validate_dtype(dtype)
    return space


@without_autocast
def to_point(space: Space, features: Tensor) -> Tensor:
    """The points that have these features."""
    if not isinstance(features, Tensor):
        raise TypeError(f"expected a tensor of features, got {type(features).__name__}")
    space._validate_dtype(features.dtype)
    if features.shape[-1:] != (space.dimension,):
        raise ValueError(
            f"a point of {space} has {space.dimension} features, so the shape must be "
            f"(..., {space.dimension}), got {tuple(features.shape)}"
        )
    if isinstance(space, Minkowski):
        return features
    limit, (turns, frees, sign, radius) = squarable(features.dtype), space._layout
    widths = [turns - 1, frees][::sign]
    turn, free = features.clamp(-limit, limit).split(widths, -1)[::sign]
    if turns == 1:
        axis = free.new_ones(1)
    else:
        turn = turn / (2 * radius)
        scale = 2 / (1 + dot(turn, turn))
        axis = torch.cat([scale - 1, scale * turn], -1)
    return space._layout.place(Point.over(axis, free, radius))


@without_autocast
def to_features(space: Space, x: Tensor) -> Tensor:
    """The inverse of `to_point`. Of two sheets, it does not tell which a point is on."""
    space._validate(x)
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
