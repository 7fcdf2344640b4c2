"""Checks of the weights of a mean. They run in every forward pass, so none waits for a GPU."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_semiriem._numerics.torch_modes import is_readable, visibly_any


def checked_weights(name: str, weights: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """`count` weights in the last dimension, at least as precise as `dtype`; NaN for a bad one."""
    _require_shape(name, weights, count)
    weights = weights.to(torch.promote_types(weights.dtype, dtype))
    return _refused(weights, _is_bad(weights), lambda: _name_a_bad_one(name, weights))


def scaled_weights(weights: Tensor, count: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """A centroid's weights in `dtype`, and the sum of each row of them; NaN for a bad row."""
    _require_shape("weights", weights, count)
    # Rows of weights may be as large as the points, so the checks look at their extremes alone.
    given = weights.detach()
    least, most = (extreme(-1, keepdim=True).to(dtype) for extreme in (given.amin, given.amax))
    most = _refused(most, _is_bad(least) | _is_bad(most), lambda: _name_a_bad_one("weights", given))
    is_empty = most == 0
    most = _refused(
        most,
        is_empty,
        lambda: (
            f"all weights of a centroid are 0, in {int(is_empty.sum())} of {is_empty.numel()} "
            "rows. An empty cluster has no centroid: leave its row out, as in "
            "filled = weights.any(-1); centres[filled] = space.centroid(x, weights[filled])"
        ),
    )
    # Unless they were widened, the sum of the weights as given could overflow.
    weights = weights / most if weights.dtype == dtype else weights.to(dtype)
    return weights, weights.sum(-1, keepdim=True).masked_fill(most.isnan(), torch.nan)


def checked_totals(totals: Tensor, owner: str) -> Tensor:
    """What each mean's weights are divided by; NaN where all of them are 0."""
    return _refused(
        totals, totals == 0, lambda: f"all weights of {owner} are 0; make at least one positive"
    )


def _refused(values: Tensor, bad: Tensor, message: Callable[[], str]) -> Tensor:
    if is_readable(bad) and visibly_any(bad):
        raise ValueError(message())
    return torch.where(bad, torch.nan, values)


def _require_shape(name: str, weights: Tensor, count: int) -> None:
    if not isinstance(weights, Tensor) or weights.is_complex():
        raise TypeError(f"{name} must be a tensor of real numbers, got {weights!r}")
    if weights.shape[-1:] != (count,):
        raise ValueError(f"{name} must have the shape (..., {count}), got {tuple(weights.shape)}")


def _is_bad(weights: Tensor) -> Tensor:
    return ~((weights >= 0) & (weights < torch.inf))


def _name_a_bad_one(name: str, weights: Tensor) -> str:
    return (
        f"{name} must be finite and not negative, got {weights[_is_bad(weights)][0].item():g}; "
        "softmax or softplus makes such weights of any scores"
    )
