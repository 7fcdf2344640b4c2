"""Fetching rows of a sharded table from the processes that own them, and sending gradients back."""

from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torch_semiriem.optim._core import distributed


class RowTraffic(NamedTuple):
    """What one look-up moves between this process and each of the group.

    Attributes:
        asked: How many rows this process wants of each.
        served: How many rows each wants of this one.
        rows: The numbers of those served, in the whole table.
    """

    group: Any
    asked: list[int]
    served: list[int]
    rows: Tensor


def block_size(rows: int, group: Any) -> int:
    """The rows of each process but the last ones, which have fewer. A DTensor is cut like this."""
    return max(1, -(-rows // group.size()))


def look_up(weight: Any, indices: Tensor, padding_idx: int | None) -> Tensor:
    """`weight[indices]`, for other indices on each process. A row travels at most once."""
    group, count = weight.device_mesh.get_group(), len(weight)
    refusal = _refusal(indices, weight)
    usable = indices.long() if refusal is None else torch.arange(0, device=weight.device)
    wanted, places = usable.unique(return_inverse=True)
    asked = (wanted // block_size(count, group)).bincount(minlength=group.size())
    served = _agree(weight, asked, refusal)
    rows = _exchange(wanted, asked.tolist(), served, group)
    points = _Fetch.apply(weight, RowTraffic(group, asked.tolist(), served, rows), padding_idx)
    return points.index_select(0, places.flatten()).view(*places.shape, *weight.shape[1:])


def _refusal(indices: Any, weight: Tensor) -> Exception | None:
    who = f"rank {dist.get_rank()}"
    if not isinstance(indices, Tensor) or indices.dtype not in (torch.int32, torch.int64):
        found = getattr(indices, "dtype", type(indices).__name__)
        return TypeError(f"indices must be a tensor of int64 or int32, but {who} gave {found}")
    if indices.device != weight.device:
        return ValueError(
            f"the indices of {who} are on {indices.device}, but its rows are on {weight.device}: "
            "move them there"
        )
    for index in map(int, indices.aminmax()) if indices.numel() else ():
        if not 0 <= index < len(weight):
            return IndexError(
                f"{who} asked for row {index} of an embedding table of {len(weight)} rows: "
                f"number them from 0 to {len(weight) - 1}"
            )
    return None


def _agree(weight: Any, asked: Tensor, refusal: Exception | None) -> list[int]:
    """How many rows each process wants of this one. If one cannot go on, all raise its error."""
    group, learns = weight.device_mesh.get_group(), weight.requires_grad and torch.is_grad_enabled()
    terms = [refusal is not None, len(weight), weight.shape[1:].numel(), weight.itemsize, learns]
    own, one_each = asked.new_tensor(terms).expand(len(asked), -1), [1] * len(asked)
    heard = _exchange(torch.column_stack([asked, own]), one_each, one_each, group)
    if refusal is None and torch.equal(heard[:, 1:], own):
        return heard[:, 0].tolist()
    use = f"{tuple(weight.shape)} in {weight.dtype} {'with' if learns else 'without'} gradients"
    reports: list[Any] = [None] * group.size()
    dist.all_gather_object(reports, (refusal, dist.get_rank(), use), group=group)
    for error, _, _ in reports:
        if error is not None:
            raise error
    ranks = {use: rank for _, rank, use in reversed(reports)}
    uses = ", but ".join(f"rank {rank} in one of {use}" for use, rank in ranks.items())
    raise RuntimeError(
        f"the processes look up in different embedding tables: {uses}. Every process must make "
        "each look-up, with an empty batch if it needs no rows, and all or none under no_grad"
    )


def _exchange(rows: Tensor, sent: list[int], received: list[int], group: Any) -> Tensor:
    result = rows.new_empty(sum(received), *rows.shape[1:])
    dist.all_to_all_single(result, rows.contiguous(), received, sent, group=group)
    return result


class _Fetch(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, traffic: RowTraffic, padding_idx: int | None) -> Tensor:
        ctx.traffic, ctx.padding_idx, ctx.shape = traffic, padding_idx, weight.shape
        own = distributed.local(weight).index_select(
            0, traffic.rows - distributed.first_row(weight)
        )
        return _exchange(own, traffic.served, traffic.asked, traffic.group)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        group, asked, served, rows = ctx.traffic
        values = _exchange(grad, asked, served, group).div_(group.size())
        if ctx.padding_idx is not None:
            kept = rows != ctx.padding_idx
            rows, values = rows[kept], values[kept]
        # A DTensor cannot be sparse; `distributed.local_gradient` reads this in its place.
        sparse = torch.sparse_coo_tensor(rows[None], values, ctx.shape, check_invariants=False)
        return sparse, None, None
