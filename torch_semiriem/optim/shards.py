"""Parameters that are sharded over processes, as FSDP2's are."""

import sys
from collections.abc import Iterable
from typing import Any

import geoopt
import torch
from torch import Tensor


def is_sharded(tensor: Tensor) -> bool:
    if type(tensor) is Tensor:
        return False
    # Whoever made a DTensor has imported its module; importing it here would slow every start.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """This process's part of a tensor, sharing its memory. Call it under `torch.no_grad`."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def first_row(tensor: Any) -> int:
    """Where this process's rows start in the whole tensor."""
    start, rows = 0, tensor.shape[0]
    for mesh_dim, placement in enumerate(tensor.placements if is_sharded(tensor) else ()):
        if placement.is_shard(0):
            # Shards are cut as by `torch.chunk`.
            size = -(-rows // tensor.device_mesh.size(mesh_dim))
            offset = min(rows, size * tensor.device_mesh.get_local_rank(mesh_dim))
            start, rows = start + offset, min(size, rows - offset)
    return start


def check_whole_points(manifold: geoopt.Manifold, param: Any, name: str) -> None:
    """Refuse a sharding that leaves a process with part of a point."""
    if not is_sharded(param):
        return
    for placement in param.placements:
        dim = getattr(placement, "dim", None)
        cuts_a_point = dim is not None and dim % param.dim() >= param.dim() - manifold.ndim
        if cuts_a_point or placement.is_partial():
            raise ValueError(
                f"{name} is placed as {placement!r}, which cuts through the points of {manifold}: "
                "shard a batch dimension, or replicate it"
            )


def first_report(report: str | None, params: Iterable[Any]) -> str | None:
    """Share a complaint, so that all processes that hold these parameters raise it together."""
    meshes = dict.fromkeys(param.device_mesh for param in params if is_sharded(param))
    for mesh in meshes:
        for group in mesh.get_all_groups():
            count = torch.tensor(int(report is not None), device=mesh.device_type)
            torch.distributed.all_reduce(count, group=group)
            if count:
                reports: list[str | None] = [None] * group.size()
                torch.distributed.all_gather_object(reports, report, group=group)
                report = next(text for text in reports if text is not None)
    return report
