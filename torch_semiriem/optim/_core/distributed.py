"""Parameters that processes share as shards or replicas, and decisions that all take alike."""

import contextlib
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import geoopt
import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torch_semiriem._torch_internals import sparse_indices, sparse_values

_WHOLE = (Tensor, torch.nn.Parameter, geoopt.ManifoldParameter)


def is_sharded(tensor: Tensor) -> bool:
    if type(tensor) in _WHOLE:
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


def require_own_block(weight: Any, name: str) -> None:
    """Refuse a sharded tensor that holds the rows of another process, as a pickled one may."""
    is_shared = is_sharded(weight) and is_distributed()
    # A mesh keeps the coordinate of the process that made it.
    if not is_shared or not (place := weight.device_mesh.get_coordinate()):
        return
    ranks, rank = weight.device_mesh.mesh, torch.distributed.get_rank()
    holders = tuple(
        slice(None) if placement.is_replicate() else index
        for index, placement in zip(place, weight.placements, strict=True)
    )
    if rank not in ranks[holders].flatten():
        raise ValueError(
            f"{name} holds only the rows of rank {int(ranks[tuple(place)])}, which saved it, and "
            f"not those of rank {rank}. Save and load a sharded table on all ranks together, "
            "with torch.distributed.checkpoint. Or call table.weight.full_tensor() on all, save "
            "that on one, and load it with from_pretrained"
        )


def local_gradient(param: Any, grad: Any) -> Tensor:
    """The part of a gradient that belongs to `local(param)`."""
    if is_sharded(grad):
        return grad.redistribute(placements=param.placements).to_local()
    if not (grad.is_sparse and is_sharded(param)):
        return grad
    # A DTensor cannot be sparse. So a sharded table's gradient is a plain sparse tensor of the
    # whole table's shape, which names this process's rows alone.
    rows, shape = sparse_indices(grad) - first_row(param), local(param).shape
    return torch.sparse_coo_tensor(rows, sparse_values(grad), shape, check_invariants=False)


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


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


class Replicas:
    """The process group of the `DistributedDataParallel` that wraps the parameters, if one does.

    Parameters bear no mark of it, and processes that merely run side by side must not wait for
    each other. So the first call of a closure is watched for the wrapper. torch offers no local
    way to do that: the optimizer never sees a module, and DDP's hooks on the parameters cannot be
    listed. Its global forward hook, which it calls a debugging aid, is in place for that one call,
    in a distributed program only, and changes nothing.
    """

    def __init__(self) -> None:
        self.groups: list[Any] = []
        self._known = False

    @contextlib.contextmanager
    def watching(self, params: Sequence[Tensor]) -> Iterator[None]:
        if self._known or not is_distributed():
            yield
            return

        def notice(module: torch.nn.Module, _: Any) -> None:
            if isinstance(module, DistributedDataParallel) and set(params) & {*module.parameters()}:
                self.groups = [module.process_group]

        with torch.nn.modules.module.register_module_forward_pre_hook(notice):
            yield
        self._known = True


class Collective:
    """Sums and maxima over the processes that hold shards or replicas of the parameters."""

    def __init__(self, params: Sequence[Any], replicas: Replicas) -> None:
        meshes = [param.device_mesh for param in params if is_sharded(param)]
        widest = max(meshes, key=lambda mesh: mesh.size(), default=None)
        self._mesh_groups = [] if widest is None else widest.get_all_groups()
        self._shard_counts = [_shard_count(param) for param in params]
        self._device = params[0].device
        self.replicas = replicas

    @property
    def groups(self) -> list[Any]:
        return self._mesh_groups + self.replicas.groups

    def total(self, values: Iterable[float]) -> float:
        """The sum of one value for each parameter, with each shard counted once."""
        if not self.groups:
            return sum(values)
        return self.mean(sum(n * v for n, v in zip(self._shard_counts, values, strict=True)))

    def mean(self, value: float) -> float:
        if not self.groups:
            return value
        size = math.prod(group.size() for group in self.groups)
        return self._reduce(value, dist.ReduceOp.SUM) / size

    def largest(self, value: float) -> float:
        """The maximum over the processes, with NaN counted as infinite."""
        value = math.inf if math.isnan(value) else value
        return self._reduce(value, dist.ReduceOp.MAX) if self.groups else value

    def _reduce(self, value: float, operation: Any) -> float:
        buffer = torch.tensor(value, dtype=torch.float64, device=self._device)
        for group in self.groups:
            dist.all_reduce(buffer, operation, group=group)
        return buffer.item()


def _shard_count(param: Any) -> int:
    placements = enumerate(param.placements if is_sharded(param) else ())
    return math.prod(param.device_mesh.size(dim) for dim, p in placements if not p.is_replicate())
