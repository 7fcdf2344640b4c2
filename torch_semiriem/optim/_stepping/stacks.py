"""Stepping many tensors on one space as one table, since a small step costs what its calls cost."""

from collections.abc import Callable, Hashable, Sequence

import geoopt
import torch
from torch import Tensor

from torch_semiriem._geometry.fast_paths import has_fast_paths, is_ours
from torch_semiriem._kernels.step_rule import Moments
from torch_semiriem.optim._core import complex_points, parameters
from torch_semiriem.optim._stepping.options import has_random_frame
from torch_semiriem.optim._stepping.states import Update
from torch_semiriem.optim._stepping.torch_step import Write, commit, may_raise


def sorted_into_stacks(updates: list[Update]) -> list[list[Update]]:
    """Split updates of one rule, dtype and device into those that may be stacked."""
    if len(updates) == 1:
        return [updates]
    manifolds = {id(update.entry.manifold): update.entry.manifold for update in updates}
    spaces = {key: _space_key(manifold) for key, manifold in manifolds.items()}
    stacks: list[list[Update]] = []
    filling: dict[Hashable, tuple[list[Update], int]] = {}
    for update in updates:
        x, manifold = update.x, update.entry.manifold
        if spaces[id(manifold)] is None or not _is_stackable(update):
            stacks.append([update])
            continue
        key = spaces[id(manifold)], x.shape[x.dim() - manifold.ndim :]
        stack, size = filling.get(key, ([], 0))
        if not stack or size + x.numel() > parameters.CHUNK:
            stack, size = [], 0
            stacks.append(stack)
        stack.append(update)
        filling[key] = stack, size + x.numel()
    return stacks


def step_as_one(
    updates: list[Update], step: Callable[[Tensor, Tensor, Moments], list[Write]]
) -> list[Write]:
    """Apply `step` to the points of all updates at once, and return what is to be written."""
    if len(updates) == 1:
        return step(updates[0].x, updates[0].grad, updates[0].moments)
    ndim = updates[0].entry.manifold.ndim
    columns = list(zip(*((u.x, *u.moments) for u in updates), strict=True))
    tables = [None if tensors[0] is None else _stacked(tensors, ndim) for tensors in columns]
    points, *moments = tables
    assert points is not None
    commit(step(points, _stacked([u.grad for u in updates], ndim), Moments(*moments)))
    counts = [u.x.shape[: u.x.dim() - ndim].numel() for u in updates]
    return [
        Write(target, rows if rows.dim() == target.dim() else rows.reshape(target.shape))
        for targets, table in zip(columns, tables, strict=True)
        if table is not None
        for target, rows in zip(targets, table.split(counts), strict=True)
    ]


def _stacked(tensors: Sequence[Tensor], ndim: int) -> Tensor:
    shape = tensors[0].shape[tensors[0].dim() - ndim :]
    return torch.cat([t if t.dim() == ndim + 1 else t.reshape(-1, *shape) for t in tensors])


def _is_stackable(update: Update) -> bool:
    """Random frames are seeded by the parameter's place."""
    x, is_apart = update.x, update.grad.is_sparse or has_random_frame(update.entry.group)
    return x.numel() > 0 and not (is_apart or parameters.takes_over_dispatch(x))


def _space_key(manifold: geoopt.Manifold) -> Hashable:
    """The same for manifolds that are known to be one space; None unless all points are alike."""
    parts = [part for part in manifold.modules() if isinstance(part, geoopt.Manifold)]
    if complex_points.are_complex(manifold) or not all(map(_treats_points_alike, parts)):
        return None
    # The text of a space form says all about it. That of others leaves out a function or a tensor.
    is_told = all(is_ours(type(part)) for part in parts) and not may_raise(manifold)
    return repr(manifold) if is_told or type(manifold) is geoopt.Euclidean else id(manifold)


def _treats_points_alike(manifold: geoopt.Manifold) -> bool:
    """geoopt's may have a curvature or a subspace for each point, and a user's anything."""
    if not type(manifold).__module__.startswith("geoopt."):
        return has_fast_paths(manifold)
    return all(t.dim() == 0 for t in (*manifold.parameters(False), *manifold.buffers(False)))
