"""Getting the gradients that a first-order step uses, and refusing those that are not finite."""

import math
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_semiriem.optim._core import distributed
from torch_semiriem.optim._core.base import Entry


def from_closure(closure: Callable[[], Any], params: list[Tensor]) -> Any:
    """Run a closure, and differentiate its loss if it did not do so itself."""
    trainable = [param for param in params if param.requires_grad]
    reached: list[Tensor] = []
    hooks = [param.register_post_accumulate_grad_hook(reached.append) for param in trainable]
    try:
        with torch.enable_grad():
            loss = closure()
    finally:
        for hook in hooks:
            hook.remove()
    if not reached and isinstance(loss, Tensor) and loss.requires_grad:
        for param in trainable:
            param.grad = None
        loss.backward()
    return loss


def by_rows(param: Any, manifold: geoopt.Manifold) -> Tensor:
    """This process's part of the gradient: dense, or sparse with one index for each row."""
    grad = param.grad
    if distributed.is_sharded(grad):
        return grad.redistribute(placements=param.placements).to_local()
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


def require_finite(entries: list[Entry]) -> None:
    """Raise `FloatingPointError`, on every process, if a group that says so has NaN or inf."""
    report, sharded = None, []
    for entry in entries:
        if entry.group["nonfinite"] != "raise":
            continue
        # Every gradient is fetched, since fetching a sharded one may be a collective operation.
        found = complaint(entry, by_rows(entry.param, entry.manifold))
        report = report or found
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
    # torch documents `_values` and `_indices` as the way to read an uncoalesced tensor.
    values = grad._values() if grad.is_sparse else grad
    if values.is_meta or is_finite(values):
        return None
    place = ""
    if entry.param.dim() > entry.manifold.ndim:
        bad = (~values.isfinite()).reshape(len(values), -1).any(1).nonzero()[:, 0]
        row = int((grad._indices()[0, bad] if grad.is_sparse else bad).min())
        place = f", first in row {distributed.first_row(entry.param) + row}"
    return f"the gradient of {entry.name} holds NaN or inf{place}"
