"""The lengths of a space in which all of them follow from the interval."""

import torch
from torch import Tensor

from torch_semiriem._geometry.space_form import Measure
from torch_semiriem._numerics.elementary import smoothed_root


def from_interval(
    measure: Measure, interval: Tensor, smooth: float | Tensor, *, has_space: bool
) -> Tensor:
    """`measure` of pairs with this interval. `has_space` says that some direction is spacelike."""
    if measure == "interval":
        return interval
    if measure == "dist2":
        # Not abs, whose second derivative at 0 would lose the Hessian at x = y.
        return torch.where(interval < 0, -interval, interval) if has_space else -interval
    return smoothed_root(interval, smooth)
