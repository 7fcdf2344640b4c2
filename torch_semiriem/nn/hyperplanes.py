"""Multinomial logistic regression on the signed distances to hyperplanes."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torch_semiriem import _arguments
from torch_semiriem._numerics.elementary import cusp_root
from torch_semiriem._numerics.torch_modes import widest_dtype, without_autocast
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.nn._features import (
    Space,
    SpaceOrProduct,
    checked_space,
    factors,
    padded_length,
    split_features,
    split_points,
    turn_and_free,
)

# A plane is held this many radii out: beyond float64's numerical range, and short of an overflow.
_FARTHEST = 40.0


class HyperplaneClassifier(torch.nn.Module):
    """Hyperbolic multinomial logistic regression (MLR), at any signature.

    Each logit is a learnt scale times the signed distance to a totally geodesic hyperplane. On a
    pseudo-hyperbolic space, let z be the spacelike entries of a class's row of `weight`, and a its
    bias followed by the timelike entries. The plane has the unit normal w, and

        logit = |z| r asinh(<x, w> / r)        w = (-sinh|a| a/|a|,  cosh|a| z/|z|)

    A pseudo-sphere exchanges the two kinds of axis. On a round sphere the plane is the great sphere
    orthogonal to `(bias, weight)`. On Minkowski space this is `torch.nn.Linear`, and a product adds
    up the logits of its factors. The parameters are Euclidean, so any optimizer trains them.

    The product `<x, w>` cancels for a distant plane, so it is taken in float64, under autocast too.

    Args:
        space: As in `ToManifold`.
        num_classes: The number of logits.
        device: That of the parameters.
        dtype: That of the parameters.

    Attributes:
        weight: Of shape `(num_classes, space.dimension)`, ordered like the features.
        bias: Of shape `(num_classes,)`; for a `Product`, with a column for each factor. It starts
            at 0, where every plane passes through the origin.

    Examples:
        >>> space = sr.Hyperbolic(2)
        >>> head = sr.nn.HyperplaneClassifier(space, num_classes=2)
        >>> _ = torch.nn.init.eye_(head.weight)
        >>> head(space.expmap0(torch.tensor([0.0, -7.0, 0.0]))).detach()
        tensor([-7.,  0.])
    """

    def __init__(
        self,
        space: SpaceOrProduct,
        num_classes: int,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.space = checked_space("space", space, dtype, or_product=True)
        self.num_classes = _arguments.integer("num_classes", num_classes, at_least=1)
        weight = torch.empty(self.num_classes, space.dimension, device=device, dtype=dtype)
        columns = () if isinstance(space, Space) else (len(factors(space)),)
        self.weight = torch.nn.Parameter(weight)
        self.bias = torch.nn.Parameter(weight.new_empty(self.num_classes, *columns))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Glorot's uniform weights, and planes through the origin."""
        torch.nn.init.xavier_uniform_(self.weight)
        torch.nn.init.zeros_(self.bias)

    def extra_repr(self) -> str:
        return f"num_classes={self.num_classes}"

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        """From the shape `(..., p + q)` to `(..., num_classes)`."""
        self.space._validate(x)
        wide = widest_dtype(x)
        weights = split_features(self.space, self.weight.to(wide))
        biases = self.bias.to(wide).reshape(self.num_classes, -1).split(1, -1)
        parts = zip(weights, biases, split_points(self.space, x), strict=True)
        first, *others = (_logits(space, weight, bias, own) for (space, weight), bias, own in parts)
        return sum(others, first)


def _logits(space: Space, weight: Tensor, bias: Tensor, x: Tensor) -> Tensor:
    """Those of one factor, in the dtype of `x`, from a product in the dtype of the parameters."""
    wide = x.to(weight.dtype)
    if isinstance(space, Minkowski):
        return functional.linear(wide, weight, bias[:, 0]).to(x.dtype)
    # The stored height is rounded, by more than what is left of the product.
    unit = space._layout.place(space._point(wide)) / space.radius
    turn, free = turn_and_free(space, weight)
    tilt = torch.cat([bias, turn], -1)
    size = padded_length(tilt)
    if space._layout.free_width == 0:
        sine = functional.linear(unit, tilt / size)
        # The slope of asin is infinite at the plane's poles.
        scale, distance = size, torch.atan2(sine, cusp_root(1 - sine.square())).to(x.dtype)
    else:
        scale, rapidity = padded_length(free), size.clamp_max(_FARTHEST)
        normal = space._layout.join(rapidity.sinh() / size * tilt, rapidity.cosh() / scale * free)
        distance = functional.linear(unit, normal).to(x.dtype).asinh()
    return (space.radius * scale[:, 0]).to(x.dtype) * distance
