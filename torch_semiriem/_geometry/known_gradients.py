"""Showing autograd a value that a fast path computed, which knows its first derivatives alone."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_semiriem._geometry import pair_hessian
from torch_semiriem._geometry.fast_paths import is_eager
from torch_semiriem._geometry.pair_hessian import Gradients


def attach(
    value: Tensor, gradients: Gradients, in_full: Callable[..., Tensor], *inputs: Tensor
) -> Tensor:
    """`value`, as a function of `inputs`.

    `gradients(*inputs, grad, wanted)` is its backward pass. Higher derivatives and transforms take
    theirs from `in_full(*inputs)`, the same function in plain torch.

    Two inputs with one dimension more than `value` are taken for broadcast points. A solver may
    then call `gradients` with other points, of any strides and in float64: see `pair_hessian`.
    """
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return _Attached.apply(lambda: value, gradients, in_full, *inputs)
    return value


class _Attached(torch.autograd.Function):
    # Inside vmap only unbatched inputs get here, but torch still asks for a rule.
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Callable[[], Tensor], *_: Any) -> Tensor:
        # As an argument itself, it would come back as a view that may not be changed in place.
        return value()

    @staticmethod
    def setup_context(ctx: Any, arguments: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.gradients, ctx.in_full, *inputs = arguments
        # `adapter.prepare_for_solver` sets the unit.
        ctx.solver_unit = ctx.expansion = None
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, wanted, again = ctx.saved_tensors, ctx.needs_input_grad[3:], torch.is_grad_enabled()
        if not again and ctx.expansion is not None:
            return None, None, None, *ctx.expansion.pulled_back(grad)
        if not again and is_eager(*inputs, grad):
            return None, None, None, *ctx.gradients(*inputs, grad, wanted)
        # The request holds for one pass.
        unit, ctx.solver_unit = ctx.solver_unit, None
        if unit and is_eager(*inputs, grad) and pair_hessian.applies(inputs, grad, unit):
            ctx.expansion = pair_hessian.Expansion(ctx.gradients, wanted, grad, *inputs)
            return None, None, None, *pair_hessian.Gradient.apply(ctx.expansion, grad, *inputs)
        with torch.enable_grad():
            # Fresh views keep the roles apart when two inputs are one, or one came from the other.
            views = [tensor.view_as(tensor) for tensor in inputs]
            value = ctx.in_full(*views)
        asked = [view for view, is_wanted in zip(views, wanted, strict=True) if is_wanted]
        found = iter(torch.autograd.grad(value, asked, grad, create_graph=again, allow_unused=True))
        return None, None, None, *(next(found) if is_wanted else None for is_wanted in wanted)
