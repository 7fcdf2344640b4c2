"""A space as a constraint, and the chart through which samplers and optimizers reach it."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from torch_semiriem._numerics.elementary import dot, membership_tolerance
from torch_semiriem._numerics.torch_modes import without_autocast
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.nn._features import (
    SpaceOrProduct,
    split_features,
    to_features,
    to_point,
    turn_and_free,
)


class OnManifold(constraints.Constraint):
    """The points of a space, to the tolerance of its `check_point_on_manifold`."""

    event_dim = 1

    def __init__(self, space: SpaceOrProduct) -> None:
        super().__init__()
        self.space = space

    def __repr__(self) -> str:
        return f"OnManifold({self.space!r})"

    @without_autocast
    def check(self, value: Tensor) -> Tensor:
        self.space._validate(value)
        error = self.space._point_error(value.detach())
        return (error <= membership_tolerance(value.dtype)) & value.isfinite().all(-1)


class FeatureChart(Transform):
    """`ToManifold` as a transform. Its determinant is with respect to the space's own volume."""

    bijective = True
    domain = constraints.real_vector

    def __init__(self, space: SpaceOrProduct, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.space, self.codomain = space, OnManifold(space)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, FeatureChart) and repr(self.space) == repr(other.space)

    def with_cache(self, cache_size: int = 1) -> "FeatureChart":
        return FeatureChart(self.space, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        return to_point(self.space, x)

    def _inverse(self, y: Tensor) -> Tensor:
        return to_features(self.space, y)

    @without_autocast
    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        total = torch.zeros_like(x[..., :1])
        for space, features in split_features(self.space, x):
            if isinstance(space, Minkowski):
                continue
            turn, free = turn_and_free(space, features / space.radius)
            turns = turn.shape[-1]
            total = total + (turns - 1) / 2 * dot(free, free).log1p()
            total = total - turns * (dot(turn, turn) / 4).log1p()
        return total.squeeze(-1)

    def forward_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[:-1], *self.space.point_shape])

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[:-1], self.space.dimension])


@biject_to.register(OnManifold)
@transform_to.register(OnManifold)
def _chart_of(constraint: OnManifold) -> FeatureChart:
    return FeatureChart(constraint.space)
