"""Checks of the weights of a mean. They run in every forward pass, so none waits for a GPU."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_semiriem._numerics.torch_modes import is_readable, visibly_any


def checked_weights(name: str, weights: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """`count` weights in the last dimension, at least as precise as `dtype`; NaN for a bad one."""
    if not isinstance(weights, Tensor) or weights.is_complex():
        raise TypeError(f"{name} must be a tensor of real numbers, got {weights!r}")
    if weights.shape[-1:] != (count,):
        raise ValueError(f"{name} must have the shape (..., {count}), got {tuple(weights.shape)}")
    weights = weights.to(torch.promote_types(weights.dtype, dtype))
    bad = ~((weights >= 0) & (weights < torch.inf))
    return _refused(
        weights,
        bad,
        lambda: (
            f"{name} must be finite and not negative, got {weights[bad][0].item():g}; "
            "softmax or softplus makes such weights of any scores"
        ),
    )


def checked_totals(totals: Tensor, owner: str) -> Tensor:
    """What each mean's weights are divided by; NaN where all of them are 0."""
    return _refused(
        totals, totals == 0, lambda: f"all weights of {owner} are 0; make at least one positive"
    )


def _refused(values: Tensor, bad: Tensor, message: Callable[[], str]) -> Tensor:
    if is_readable(bad) and visibly_any(bad):
        raise ValueError(message())
    return torch.where(bad, torch.nan, values)
