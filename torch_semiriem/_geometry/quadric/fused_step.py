"""The quadrics' fused step: how tensors are handed to its kernel.

A small table's step is mostly this Python, which therefore asks each tensor as little as it can.
"""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_semiriem._geometry.quadric.chart import Layout, edge, longest_step, squarable
from torch_semiriem._kernels import access, loading
from torch_semiriem._kernels.specs import QuadricSpec
from torch_semiriem._kernels.step_rule import Moments, Operands, StepRule, gradient_limit
from torch_semiriem._numerics.elementary import ROUNDINGS
from torch_semiriem._torch_internals import sparse_indices, sparse_values

# The kernel works on many rows at once, however few there are. Wider ones outgrow the caches.
WIDEST = 2048


def step(layout: Layout, rule: StepRule, x: Tensor, grad: Tensor, moments: Moments) -> None:
    """Step `x` and its moments in place. `grad` is dense, or sparse in its first dimension."""
    kernel, shape, dtype = loading.kernel_for("step", x), (*x.shape,), x.dtype
    device = None if x.is_cpu else x.device
    state, written, copies = list(moments), [x], []
    for index, moment in enumerate(moments):
        if moment is not None:
            own = state[index] = _fitted(
                moment, (*shape[:-1], 1) if index else shape, dtype, device
            )
            written.append(moment)
            if own is not moment:
                copies.append((moment, own))
    operands = Operands(x, _with_memory(_fitted(grad, shape, dtype, device)), *state)
    if 0 in shape:
        return
    space = spec_of(layout, dtype, *layout.widths)
    if grad.is_sparse:
        for matrices, rows in _summed(kernel, operands):
            kernel.step(space, rule, matrices, rows)
    else:
        for matrices in [operands] if len(shape) == 2 else _as_matrices(operands):
            kernel.step(space, rule, matrices)
    for moment, own in copies:
        moment.copy_(own)
    torch.autograd.graph.increment_version(written)


def _fitted(
    tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device | None
) -> Tensor:
    """The tensor, or a copy that the kernel can read. It trusts its addresses. None is the CPU."""
    if tensor.shape != shape:
        raise ValueError(f"a gradient or state has shape {tuple(tensor.shape)}, not {tuple(shape)}")
    # State lags behind a parameter that was cast or moved after its first step.
    is_beside = tensor.is_cpu if device is None else tensor.device == device
    if is_beside and tensor.dtype is dtype and not tensor.is_neg():
        return tensor
    return tensor.to(device or "cpu", dtype).resolve_neg()


def _with_memory(grad: Tensor) -> Tensor:
    if grad.is_sparse or access.has_memory(grad):
        return grad
    return torch.empty(grad.shape, dtype=grad.dtype, device=grad.device).copy_(grad)


def _summed(kernel: Any, operands: Operands) -> Iterator[tuple[Operands, Any]]:
    """Matrices with a dense gradient in place of the sparse one, and the rows that it has."""
    x, values = operands.points, sparse_values(operands.gradient)
    if values.shape[0] == 0:
        return
    rows, places = kernel.distinct(sparse_indices(operands.gradient).t(), x.shape[0])
    parts = [Operands(x, _with_memory(values.resolve_neg()), *operands[2:])]
    for _ in range(x.dim() - 2):
        parts = [part for whole in parts for part in _slices(whole, 1)]
    for part in parts:
        summed = kernel.summed(part.gradient, places, rows.shape[0])
        yield Operands(part.points, summed, *part[2:]), rows


def _as_matrices(operands: Operands) -> list[Operands]:
    """Views of two dimensions that cover the tensors: one of each, if their strides allow."""
    try:
        return [operands.map(lambda tensor: tensor.view(-1, tensor.shape[-1]))]
    except RuntimeError:
        batch = operands.points.shape[:-1]
        shortest = batch.index(min(batch))
        return [matrix for part in _slices(operands, shortest) for matrix in _as_matrices(part)]


def _slices(operands: Operands, dim: int) -> list[Operands]:
    return [operands.map(Tensor.select, dim, index) for index in range(operands.points.shape[dim])]


@functools.lru_cache(maxsize=256)
def spec_of(layout: Layout, dtype: torch.dtype, first: int, second: int) -> QuadricSpec:
    """The kernels' view of a quadric, for rows whose two blocks fill so many columns."""
    width, info = first + second, torch.finfo(dtype)
    return QuadricSpec(
        round=(0, first) if layout.sign > 0 else (first, width),
        free=(first, width) if layout.sign > 0 else (0, first),
        width=width,
        turns=layout.round_width > 1,
        radius=float(layout.radius),
        edge=edge(dtype),
        longest_step=longest_step(dtype),
        gradient_limit=gradient_limit(dtype),
        squarable=squarable(dtype),
        tiny=info.tiny,
        noise=ROUNDINGS * info.eps,
    )
