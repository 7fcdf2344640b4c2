"""The flat interval between broadcast points, in N × M memory where they form all pairs."""

import torch
from torch import Tensor

from torch_semiriem._numerics.elementary import axis_signs, dot
from torch_semiriem._numerics.torch_modes import widest_dtype


def flat_interval(left: Tensor, right: Tensor, timelike: int = 0) -> Tensor:
    """`<left - right, left - right>` with that many timelike axes first, and a last size of 1.

    The shapes `(..., N, 1, d)` and `(..., 1, M, d)` make no N × M × d array.
    """
    widths = timelike, left.shape[-1] - timelike
    if min(left.dim(), right.dim()) < 3 or left.shape[-2] != 1 or right.shape[-3] != 1:
        gap = left - right
        return dot(axis_signs(*widths, left) * gap if timelike else gap, gap)
    # The value comes from exact differences, one axis at a time, which autograd does not keep.
    total = _zero_with_derivatives(left, right, axis_signs(*widths, left))
    columns = (points.detach().movedim(-1, 0).contiguous().unbind() for points in (left, right))
    for axis, (a, b) in enumerate(zip(*columns, strict=True)):
        total.add_((a - b).pow_(2), alpha=-1 if axis < timelike else 1)
    return total.unsqueeze(-1)


def _zero_with_derivatives(left: Tensor, right: Tensor, signs: Tensor) -> Tensor:
    """What the interval gains as the points move by `da` and `db`, which are 0, in one product."""
    dtype = torch.promote_types(left.dtype, right.dtype)
    # The terms cancel, and autocast would round any narrower product in the backward pass too.
    wide = widest_dtype(left)
    a, b = left.squeeze(-2).to(wide), right.squeeze(-3).to(wide)
    da, db = signs * (a - a.detach()), signs * (b - b.detach())
    own_a, own_b = dot(da, a + a.detach()), dot(db, b + b.detach())
    rows = torch.cat([a, da, own_a, torch.ones_like(own_a)], -1)
    columns = torch.cat([-2 * db, -2 * b.detach(), torch.ones_like(own_b), own_b], -1)
    return (rows @ columns.mT).to(dtype)
