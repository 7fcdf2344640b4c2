"""Getting the gradients that a first-order step uses, and refusing those that it cannot use."""

import math
from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_semiriem._torch_internals import length_of_each, sparse_indices, sparse_values
from torch_semiriem.optim._core import distributed, parameters
from torch_semiriem.optim._core.base import Entry

# On the CPU a dot product uses all threads, and torch's norm one. That pays from this many entries.
_WORTH_THREADS = 1 << 14


def by_rows(param: Any, manifold: geoopt.Manifold) -> Tensor:
    """This process's part of the gradient: dense, or sparse with one index for each row."""
    grad = param.grad
    if grad.dtype is not param.dtype:
        grad = grad.to(param.dtype)
    grad = distributed.local_gradient(param, grad)
    if not grad.is_sparse:
        return grad
    if grad.dim() <= manifold.ndim or grad.is_complex():
        return grad.to_dense()
    if grad.sparse_dim() == 1:
        return grad
    grad = grad.coalesce()
    rows = grad.indices()[0].unique()
    values = grad.index_select(0, rows).to_dense()
    return torch.sparse_coo_tensor(rows[None], values, grad.shape, check_invariants=False)


def fitting(entry: Entry) -> Tensor:
    """`by_rows`, but refuse a gradient of another shape, or one with indices out of range."""
    grad: Any = entry.param.grad
    if grad.shape != entry.param.shape:
        raise ValueError(
            f"{entry.name} has shape {tuple(entry.param.shape)}, but its gradient has "
            f"{tuple(grad.shape)}: after resizing a parameter, make a new optimizer"
        )
    may_wait = grad.is_cpu or entry.group["nonfinite"] == "raise"
    if grad.is_sparse and may_wait and parameters.has_values(grad):
        _require_in_range(entry, grad)
    return by_rows(entry.param, entry.manifold)


def _require_in_range(entry: Entry, grad: Tensor) -> None:
    indices = sparse_indices(grad)
    for dim in range(grad.sparse_dim() if indices.numel() else 0):
        for index in torch.stack(indices[dim].aminmax()).tolist():
            if not 0 <= index < grad.shape[dim]:
                unit = "column" if dim else "row"
                raise IndexError(
                    f"the sparse gradient of {entry.name} names {unit} {index} of a table of "
                    f"{grad.shape[dim]} {unit}s. Nothing was changed"
                )


def lengths(grads: Sequence[Tensor | None]) -> list[float]:
    """The Euclidean length of each gradient, for one wait on each device.

    It is inf for None, and for a gradient that is no ordinary dense array.
    """
    found = [math.inf] * len(grads)
    by_device: dict[torch.device, dict[int, Tensor]] = {}
    for index, grad in enumerate(grads):
        if grad is None or not parameters.is_ordinary(grad) or grad.is_neg():
            continue
        if grad.numel() >= _WORTH_THREADS and grad.is_cpu and grad.is_contiguous():
            flat = grad.view(-1)
            found[index] = math.sqrt(flat.vdot(flat).item().real)
        else:
            by_device.setdefault(grad.device, {})[index] = grad
    for own in by_device.values():
        values = torch.stack(length_of_each(list(own.values()))).tolist()
        for index, value in zip(own, values, strict=True):
            found[index] = value
    return found


def require_finite(entries: list[Entry], grads: list[Tensor], known: list[float]) -> None:
    """Raise `FloatingPointError`, on every process, if a group that says so has NaN or inf.

    A gradient is spared the search if its length is `known` to be finite.
    """
    report, sharded = None, []
    for entry, grad, length in zip(entries, grads, known, strict=True):
        if entry.group["nonfinite"] != "raise":
            continue
        if not math.isfinite(length):
            report = report or complaint(entry, grad)
        if distributed.is_sharded(entry.param):
            sharded.append(entry.param)
    if sharded:
        report = distributed.first_report(report, sharded)
    if report is not None:
        raise FloatingPointError(
            f'{report}. Nothing was changed; nonfinite="skip" would step the other points'
        )


def is_finite(values: Tensor) -> bool:
    # A sum is the quickest test. It can overflow, so only a second look convicts.
    return math.isfinite(abs(values.sum().item())) or bool(values.isfinite().all())


def complaint(entry: Entry, grad: Tensor) -> str | None:
    """Where this process's part of a gradient holds NaN or inf; None if it does not."""
    if not parameters.has_values(grad):
        return None
    values = grad
    if grad.is_sparse:
        if _has_finite_sums(sparse_values(grad)):
            return None
        grad = grad.coalesce()
        values = grad.values()
    if is_finite(values):
        return None
    place = ""
    if entry.param.dim() > entry.manifold.ndim:
        bad = (~values.isfinite()).reshape(len(values), -1).any(1).nonzero()[:, 0]
        row = int((grad.indices()[0, bad] if grad.is_sparse else bad).min())
        place = f", first in row {distributed.first_row(entry.param) + row}"
    return f"the gradient of {entry.name} holds NaN or inf{place}"


def _has_finite_sums(values: Tensor) -> bool:
    """Whether no sum of duplicates can overflow. Cauchy and Schwarz bound it, without a sort."""
    flat = values.reshape(-1)
    return math.sqrt(values.shape[0] * flat.dot(flat).item()) < torch.finfo(values.dtype).max
