"""Batch normalization of points."""

from typing import Any

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._numerics.elementary import dot
from torch_semiriem._numerics.torch_modes import without_autocast
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.nn._features import (
    Space,
    SpaceOrProduct,
    checked_space,
    split_features,
    to_features,
    to_point,
    turn_and_free,
)


class ManifoldBatchNorm(torch.nn.Module):
    """Batch normalization of points, which on Minkowski space is `torch.nn.BatchNorm1d`.

    It translates the batch's centroid to the origin, scales each feature to the spread `weight`,
    and translates the origin to the point whose features are `bias`. In hyperbolic space that point
    is then the centroid of the results. In evaluation mode, running statistics take the place of
    the batch's.

    Args:
        space: As in `ToManifold`.
        eps: Added to each variance.
        momentum: The weight of a batch in the running statistics. None weighs all batches alike.
        affine: Whether to learn `weight` and `bias`, which start at 1 and 0.
        track_running_stats: If False, evaluation uses the batch's statistics too. As with torch's
            layer, training under `vmap` needs that, or a copy of the buffers for each model.
        device: That of the parameters and buffers.
        dtype: That of the parameters and buffers.

    Attributes:
        running_mean: The running centroid, which is a point.
        running_var: The running variance of each feature, about the centroid.

    Examples:
        >>> space = sr.Hyperbolic(2)
        >>> distant = sr.nn.ToManifold(space)(torch.randn(64, 2) + 30)
        >>> centred = sr.nn.ManifoldBatchNorm(space)(distant)
        >>> bool(space.dist0(space.centroid(centred)) < 1e-3)
        True
    """

    weight: Tensor
    bias: Tensor
    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor

    def __init__(
        self,
        space: SpaceOrProduct,
        eps: float = 1e-5,
        momentum: float | None = 0.1,
        affine: bool = True,
        track_running_stats: bool = True,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.space = checked_space("space", space, dtype, or_product=True)
        self.eps = _arguments.number("eps", eps, positive=True)
        if momentum is not None and _arguments.number("momentum", momentum) > 1:
            raise ValueError(f"momentum must be from 0 to 1, or None, got {momentum!r}")
        self.momentum, self.affine, self.track_running_stats = momentum, affine, track_running_stats
        row = torch.empty(space.dimension, device=device, dtype=dtype)
        for name in ("weight", "bias"):
            self.register_parameter(name, torch.nn.Parameter(row.clone()) if affine else None)
        statistics = {
            "running_mean": row.new_empty(space.point_shape),
            "running_var": row,
            "num_batches_tracked": row.new_empty((), dtype=torch.long),
        }
        for name, value in statistics.items():
            self.register_buffer(name, value if track_running_stats else None)
        self.reset_parameters()

    def reset_running_stats(self) -> None:
        """Forget every batch: the centroid is the origin, and each variance is 1."""
        if self.track_running_stats:
            self.running_mean.copy_(self.space._origin(self.running_mean))
            self.running_var.fill_(1)
            self.num_batches_tracked.zero_()

    def reset_parameters(self) -> None:
        """Reset the running statistics, `weight` and `bias`."""
        self.reset_running_stats()
        if self.affine:
            torch.nn.init.ones_(self.weight)
            torch.nn.init.zeros_(self.bias)

    def extra_repr(self) -> str:
        options = ("eps", "momentum", "affine", "track_running_stats")
        return ", ".join(f"{name}={getattr(self, name)}" for name in options)

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        """From points to points, of shape `(..., p + q)`. All leading dimensions are the batch."""
        space = self.space
        space._validate(x)
        rows = x.reshape(-1, x.shape[-1])
        uses_batch = self.training or not self.track_running_stats
        if uses_batch and len(rows) < 2:
            raise ValueError(
                f"a batch's spread needs at least 2 points, got the shape {tuple(x.shape)}. Pass "
                "more, or call eval() to use the running statistics"
            )
        centre = space.centroid(rows) if uses_batch else self.running_mean
        features = to_features(space, space.translate(rows, centre, inverse=True))
        if uses_batch:
            squares = [_squares(*own) for own in split_features(space, features)]
            variance = torch.cat(squares, -1).mean(0)
            if self.track_running_stats:
                self._track(centre.detach(), variance.detach() * (len(rows) / (len(rows) - 1)))
        else:
            variance = self.running_var
        factor = (variance + self.eps).rsqrt()
        if not self.affine:
            return to_point(space, features * factor).reshape(x.shape)
        scaled = to_point(space, features * (factor * self.weight))
        return space.translate(scaled, to_point(space, self.bias)).reshape(x.shape)

    def _track(self, centre: Tensor, variance: Tensor) -> None:
        count = self.num_batches_tracked.add_(1).to(variance.dtype)
        share = 1 / count if self.momentum is None else torch.full_like(count, self.momentum)
        both, weights = torch.stack([self.running_mean, centre]), torch.stack([1 - share, share])
        self.running_mean.copy_(self.space.centroid(both, weights))
        self.running_var.copy_((1 - share) * self.running_var + share * variance)


def _squares(space: Space, features: Tensor) -> Tensor:
    """What each point adds to the variance of each feature."""
    if isinstance(space, Minkowski) or space._layout.round_width == 1:
        return features.square()
    # A point opposite the origin has unbounded features, and would drown the rest. Take its chord.
    turn, free = turn_and_free(space, features)
    chords = turn.square() / (1 + dot(turn, turn) / (2 * space.radius) ** 2)
    return space._layout.join(chords, free.square())
