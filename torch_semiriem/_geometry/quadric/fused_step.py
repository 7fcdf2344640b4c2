"""The quadrics' fused step: how tensors are handed to its kernel.

A small table's step is mostly this Python, which therefore asks each tensor as little as it can.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiriem._geometry.quadric.chart import Layout, edge, longest_step, squarable
from torch_semiriem._kernels import access
from torch_semiriem._kernels.step_rule import Moments, StepRule, gradient_limit
from torch_semiriem._numerics.elementary import ROUNDINGS
from torch_semiriem._torch_internals import sparse_indices, sparse_values

_DTYPES: dict[torch.dtype, np.dtype] = {
    torch.float32: np.dtype(np.float32),
    torch.float64: np.dtype(np.float64),
}
# The kernel works on many rows at once, however few there are. Wider ones outgrow the caches.
WIDEST = 2048
_ABSENT = (0, 0, 0, 0)


def step(layout: Layout, rule: StepRule, x: Tensor, grad: Tensor, moments: Moments) -> None:
    """Step `x` and its moments in place. `grad` is dense, or sparse in its first dimension."""
    shape, dtype = x.shape, x.dtype
    tensors: list[Any] = [x, grad, *moments]
    written, copies = [x], []
    column = (shape[0], 1) if len(shape) == 2 else (*shape[:-1], 1)
    for index, expected in (1, shape), (2, shape), (3, column), (4, column):
        tensor = tensors[index]
        if tensor is None:
            continue
        # The kernel trusts its addresses, so whatever could send it astray is refused here.
        if tensor.shape != expected:
            raise ValueError(
                f"a parameter of shape {tuple(shape)} has a gradient or optimizer state of shape "
                f"{tuple(tensor.shape)}: after resizing a parameter, make a new optimizer"
            )
        if index > 1:
            written.append(tensor)
        # State lags behind a parameter that was cast or moved after its first step.
        if tensor.dtype is not dtype or not tensor.is_cpu or tensor.is_neg():
            tensors[index] = tensor.to(x.device, dtype).resolve_neg()
            copies += [(tensor, tensors[index])] if index > 1 else []
    if 0 in shape:
        return
    for tensor in written:
        if not tensor.is_contiguous():
            _refuse_shared_entries(tensor)
    if grad.is_sparse:
        _step_sparse(layout, rule, tensors)
    else:
        tensors[1] = _stored(tensors[1])
        for matrices in [tensors] if len(shape) == 2 else _as_matrices(tensors):
            _run(layout, rule, matrices)
    for moment, stepped in copies:
        moment.copy_(stepped)
    torch.autograd.graph.increment_version(written)


def _stored(grad: Tensor) -> Tensor:
    if access.has_memory(grad):
        return grad
    return torch.empty(grad.shape, dtype=grad.dtype, device=grad.device).copy_(grad)


def _refuse_shared_entries(tensor: Tensor) -> None:
    strides = zip(tensor.shape, tensor.stride(), strict=True)
    if any(size > 1 and stride == 0 for size, stride in strides):
        raise RuntimeError(
            "a parameter or its optimizer state is an expanded tensor, whose entries share "
            "memory: clone it first"
        )


def _step_sparse(layout: Layout, rule: StepRule, tensors: list[Any]) -> None:
    sparse_sums, (x, grad, *state) = access.kernels("sparse_sums"), tensors
    indices, values = sparse_indices(grad).t(), _stored(sparse_values(grad))
    if len(values) == 0:
        return
    rows, places = sparse_sums.distinct(
        _table_of(indices, indices.itemsize, 1), len(values), len(x)
    )
    matrices = [[x, values, *state]]
    for _ in range(x.dim() - 2):
        matrices = [part for tensors in matrices for part in _slices(tensors, 1)]
    for points, entries, *moments in matrices:
        table = _table_of(entries, x.itemsize, x.shape[-1])
        sums = sparse_sums.summed(table, places, len(rows), _DTYPES[x.dtype])
        _run(layout, rule, [points, torch.from_numpy(sums), *moments], rows)


def _as_matrices(tensors: list[Any]) -> list[list[Any]]:
    """Views of two dimensions that cover the tensors: one of each, if their strides allow."""
    try:
        return [[t if t is None else t.view(-1, t.shape[-1]) for t in tensors]]
    except RuntimeError:
        batch = tensors[0].shape[:-1]
        shortest = batch.index(min(batch))
        return [matrix for part in _slices(tensors, shortest) for matrix in _as_matrices(part)]


def _slices(tensors: list[Any], dim: int) -> list[list[Any]]:
    indices = range(tensors[0].shape[dim])
    return [[t if t is None else t.select(dim, index) for t in tensors] for index in indices]


def _run(layout: Layout, rule: StepRule, matrices: list[Any], *rows: np.ndarray) -> None:
    x, grad, first, second, peak = matrices
    (kernel, space, dtype, size), (count, width) = _kernel_for(layout, x.dtype), grad.shape
    tables = (
        _table_of(x, size, width),
        _table_of(grad, size, width),
        _ABSENT if first is None else _table_of(first, size, width),
        _ABSENT if second is None else _table_of(second, size, 1),
        _ABSENT if peak is None else _table_of(peak, size, 1),
    )
    numbers = tuple([float(number) if number else 0.0 for number in rule])
    kernel.step(space, numbers, tables, dtype, count, *rows)


def _table_of(matrix: Tensor, size: int, width: int) -> tuple[int, int, int, int]:
    """The fields of a `Table` whose entries have `size` bytes."""
    row_stride, column_stride = matrix.stride()
    return matrix.data_ptr(), row_stride * size, column_stride * size, width


@functools.lru_cache(maxsize=256)
def _kernel_for(layout: Layout, dtype: torch.dtype) -> tuple[Any, Any, np.dtype, int]:
    """The kernel's module, the fields of its `Space`, and its entries' dtype and size."""
    return (
        access.kernels("step"),
        space_fields(layout, dtype, *layout.widths),
        _DTYPES[dtype],
        dtype.itemsize,
    )


def space_fields(layout: Layout, dtype: torch.dtype, first: int, second: int) -> tuple[Any, ...]:
    """A kernel's `Space` without `is_folded`, for rows whose two blocks fill so many columns."""
    width, info = first + second, torch.finfo(dtype)
    round_columns, free_columns = ((0, first), (first, width))[:: layout.sign]
    space = access.kernels("quadric_motion").Space(
        round_columns,
        free_columns,
        width,
        layout.round_width > 1,
        float(layout.radius),
        edge(dtype),
        longest_step(dtype),
        gradient_limit(dtype),
        squarable(dtype),
        tiny=info.tiny,
        noise=ROUNDINGS * info.eps,
        is_folded=None,
    )
    return tuple(space[:-1])
