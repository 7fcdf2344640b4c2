"""Squared Euclidean distances between all pairs of rows, in N × M memory."""

from typing import Any

import torch
from torch import Tensor


class _SquaredDistances(torch.autograd.Function):
    """Exact differences going forward; matrix products, differentiable again, going back."""

    generate_vmap_rule = True

    @staticmethod
    def forward(left: Tensor, right: Tensor) -> Tensor:
        return torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist").square()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        left, right = ctx.saved_tensors
        return (
            2 * (left * grad.sum(-1, keepdim=True) - grad @ right).sum_to_size(left.shape),
            2 * (right * grad.mT.sum(-1, keepdim=True) - grad.mT @ left).sum_to_size(right.shape),
        )


class _SquaredDistancesWithJvp(_SquaredDistances):
    """Adds forward mode, which torch.compile refuses to trace."""

    @staticmethod
    def jvp(ctx: Any, left_tangent: Tensor, right_tangent: Tensor) -> Tensor:
        left, right = ctx.saved_tensors
        own = (left * left_tangent).sum(-1)[..., None] + (right * right_tangent).sum(-1)[
            ..., None, :
        ]
        return 2 * (own - left_tangent @ right.mT - left @ right_tangent.mT)


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """`|left[i] - right[j]|²` of shape `(..., N, M)`, from `(..., N, d)` and `(..., M, d)`."""
    function = _SquaredDistances if torch.compiler.is_compiling() else _SquaredDistancesWithJvp
    dtype = torch.promote_types(left.dtype, right.dtype)
    return function.apply(left.to(dtype), right.to(dtype))
