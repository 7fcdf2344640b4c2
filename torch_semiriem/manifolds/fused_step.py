"""The quadrics' fused step: when it applies, and how tensors are handed to its kernel."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiriem.manifolds.quadric_chart import Layout, edge, longest_step
from torch_semiriem.manifolds.step_rule import Moments, StepRule, gradient_limit

_DTYPES: dict[torch.dtype, np.dtype] = {
    torch.float32: np.dtype(np.float32),
    torch.float64: np.dtype(np.float64),
}
# The kernel works on many rows at once, however few there are. Wider ones outgrow the caches.
_WIDEST = 2048


def applies(x: Tensor) -> bool:
    """Whether the kernel can step the points `x`."""
    return x.dtype in _DTYPES and x.shape[-1] <= _WIDEST and _is_in_memory(x)


def step(layout: Layout, rule: StepRule, x: Tensor, grad: Tensor, moments: Moments) -> None:
    """Step `x` and its moments in place. `grad` is dense, or sparse in its first dimension."""
    _check_shapes(x, grad, moments)
    # State lags behind a parameter that was cast or moved after its first step.
    state = [None if moment is None else _like(x, moment) for moment in moments]
    if x.numel():
        (_step_sparse if grad.is_sparse else _step_dense)(layout, rule, x, _like(x, grad), state)
    for moment, stepped in zip(moments, state, strict=True):
        if moment is not None and stepped is not None and stepped is not moment:
            moment.copy_(stepped)
    torch.autograd.graph.increment_version([t for t in (x, *moments) if t is not None])


def _is_in_memory(tensor: Tensor) -> bool:
    """A subclass that takes over dispatch may keep its numbers anywhere, or have none."""
    is_plain = type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__
    return is_plain and tensor.is_cpu and tensor.layout == torch.strided and not tensor.is_neg()


def _like(x: Tensor, tensor: Tensor) -> Tensor:
    if tensor.dtype == x.dtype and tensor.is_cpu and not tensor.is_neg():
        return tensor
    return tensor.to(x.device, x.dtype).resolve_neg()


def _check_shapes(x: Tensor, grad: Tensor, moments: Moments) -> None:
    """The kernel trusts its addresses, so whatever could send it astray is refused here."""
    shape = x.shape
    column = (*shape[:-1], 1)
    for tensor, expected in zip((grad, *moments), (shape, shape, column, column), strict=True):
        if tensor is not None and tensor.shape != expected:
            raise ValueError(
                f"a parameter of shape {tuple(shape)} has a gradient or optimizer state of shape "
                f"{tuple(tensor.shape)}: after resizing a parameter, make a new optimizer"
            )
    for tensor in (x, *moments):
        if tensor is not None and 0 in tensor.stride() and tensor.numel():
            strides = zip(tensor.shape, tensor.stride(), strict=True)
            if any(size > 1 and stride == 0 for size, stride in strides):
                raise RuntimeError(
                    "a parameter or its optimizer state is an expanded tensor, whose entries "
                    "share memory: clone it first"
                )


def _step_dense(
    layout: Layout, rule: StepRule, x: Tensor, grad: Tensor, state: list[Tensor | None]
) -> None:
    for tensors in _as_matrices([x, grad, *state]):
        _run(layout, rule, tensors)


def _step_sparse(
    layout: Layout, rule: StepRule, x: Tensor, grad: Tensor, state: list[Tensor | None]
) -> None:
    from torch_semiriem.kernels import duplicates

    # torch documents `_values` and `_indices` as the way to read an uncoalesced tensor.
    indices, values = grad._indices().t(), grad._values()
    if len(values) == 0:
        return
    rows, places = duplicates.distinct(_table(indices), len(values), len(x))
    matrices = [[x, values, *state]]
    for _ in range(x.dim() - 2):
        matrices = [part for tensors in matrices for part in _slices(tensors, 1)]
    for points, entries, *moments in matrices:
        sums = duplicates.summed(_table(entries), places, len(rows), _DTYPES[x.dtype])
        _run(layout, rule, [points, torch.from_numpy(sums), *moments], rows)


def _as_matrices(tensors: list[Any]) -> list[list[Any]]:
    """Views of two dimensions that cover the tensors: one of each, if their strides allow."""
    shape = tensors[0].shape
    if len(shape) == 2:
        return [tensors]
    try:
        return [[t if t is None else t.view(-1, t.shape[-1]) for t in tensors]]
    except RuntimeError:
        shortest = shape.index(min(shape[:-1]))
        return [matrix for part in _slices(tensors, shortest) for matrix in _as_matrices(part)]


def _slices(tensors: list[Any], dim: int) -> list[list[Any]]:
    indices = range(tensors[0].shape[dim])
    return [[t if t is None else t.select(dim, index) for t in tensors] for index in indices]


def _run(layout: Layout, rule: StepRule, matrices: list[Any], *rows: np.ndarray) -> None:
    from torch_semiriem.kernels import step as kernel

    numbers = [float(number or 0) for number in rule]
    dtype, count = matrices[0].dtype, matrices[1].shape[0]
    tables = tuple(map(_table, matrices))
    kernel.step(
        _space(layout, dtype),
        kernel.Rule(*numbers),
        tables,
        _DTYPES[dtype],
        count,
        *rows,
    )


def _table(matrix: Tensor | None) -> Any:
    from torch_semiriem.kernels.blocks import Table

    if matrix is None:
        return Table(0, 0, 0, 0)
    (row_stride, column_stride), size = matrix.stride(), matrix.element_size()
    return Table(matrix.data_ptr(), row_stride * size, column_stride * size, matrix.shape[1])


@functools.lru_cache(maxsize=256)
def _space(layout: Layout, dtype: torch.dtype) -> Any:
    from torch_semiriem.kernels.quadric_motion import Space

    width, info = layout.round_width + layout.free_width, torch.finfo(dtype)
    split = layout.round_width if layout.sign > 0 else layout.free_width
    round_columns, free_columns = ((0, split), (split, width))[:: layout.sign]
    return Space(
        round_columns,
        free_columns,
        width,
        float(layout.radius),
        edge(dtype),
        longest_step(dtype),
        gradient_limit(dtype),
        squarable=info.max**0.5 / 4096,
        tiny=info.tiny,
        eps=info.eps,
    )
