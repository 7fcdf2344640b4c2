"""An embedding table whose rows are divided among processes."""

from collections.abc import Callable
from typing import Any, Self

import geoopt
import torch
import torch.distributed as dist
from torch import Tensor

from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem.nn import _data_parallel, _routing
from torch_semiriem.nn._table_weight import warn_if_out_of_range
from torch_semiriem.nn.embedding import ManifoldEmbedding
from torch_semiriem.optim._core import distributed, parameters


class ShardedManifoldEmbedding(ManifoldEmbedding):
    """A `ManifoldEmbedding` of which each process holds one block of rows, and never the rest.

    Each process asks for any rows, with a batch of its own that may be empty. All must call
    `forward` and `backward` together. A process gets a sparse gradient for its block, averaged
    over the processes. A `DistributedDataParallel` wrapper skips the embedding table.

    Each process's `state_dict` holds only its own block, and another process refuses to load it.
    Save the table with `torch.distributed.checkpoint`.

    Args:
        num_embeddings: The number of points on all processes together.
        space: One of this package's manifolds. For one of geoopt's, see `from_pretrained`.
        group: The processes that share the table. By default, all.
        padding_idx: A row that starts at the origin and gets no gradient.
        std: The spread of the initial points around the origin, as in `space.random`.
        dtype: Defaults to torch's default.
        device: Defaults to torch's default.

    Attributes:
        weight: A `DTensor` of the whole table's shape. `weight.to_local()` is this process's block.

    Examples:
        In each process that `torchrun` starts:

            torch.distributed.init_process_group("gloo")
            table = sr.nn.ShardedManifoldEmbedding(10**6, sr.Hyperbolic(10))
            points = table(torch.randint(10**6, (64,)))  # Of shape (64, 11).
    """

    def __init__(
        self,
        num_embeddings: int,
        space: SemiRiemannianManifold,
        group: "dist.ProcessGroup | None" = None,
        *,
        padding_idx: int | None = None,
        std: float = 1e-3,
        dtype: torch.dtype | None = None,
        device: Any = None,
    ) -> None:
        super().__init__(
            num_embeddings, space, padding_idx=padding_idx, std=std, dtype=dtype, device="meta"
        )
        self._shard(group, torch.empty(0, device=device).device)
        self.reset_parameters()

    @classmethod
    def from_pretrained(  # type: ignore[override]
        cls,
        embeddings: Tensor,
        space: geoopt.Manifold,
        group: "dist.ProcessGroup | None" = None,
        *,
        freeze: bool = True,
        padding_idx: int | None = None,
        device: Any = None,
    ) -> Self:
        """Shard `embeddings`, which every process gives. As in torch, they are frozen by default.

        A process reads only its block, so the tensor may come from `torch.load(..., mmap=True)`.
        The block goes to `device`, by default that of `embeddings`.

        Raises:
            ValueError: On every process, if a point is clearly off `space`.
        """
        outline = embeddings.to("meta") if isinstance(embeddings, Tensor) else embeddings
        table = super().from_pretrained(outline, space, padding_idx=padding_idx)
        table._shard(group, embeddings.device if device is None else torch.device(device))
        report = None
        with torch.no_grad():
            block, start = distributed.local(table.weight), distributed.first_row(table.weight)
            block.copy_(embeddings[start : start + len(block)])
            try:
                parameters.require_on_manifold(space, block, "embeddings")
            except ValueError as error:
                report = str(error)
        if report := distributed.first_report(report, [table.weight]):
            raise ValueError(report)
        warn_if_out_of_range(table.weight, space)
        return table.requires_grad_(not freeze)

    def _shard(self, group: Any, device: torch.device) -> None:
        """Replace the weight, which has no memory yet, by this process's unfilled block."""
        mesh, whole = _mesh(group, device), self.weight
        size = _routing.block_size(len(whole), mesh.get_group())
        own = whole[size * mesh.get_local_rank() :][:size]
        block = torch.empty(own.shape, dtype=own.dtype, device=device)
        self.weight, self.sparse = torch.nn.Parameter(_joined(block, mesh, whole.shape)), True
        _data_parallel.keep_out(ShardedManifoldEmbedding)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _data_parallel.keep_out(ShardedManifoldEmbedding)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A DTensor keeps its mesh when it moves, and the mesh decides where later tensors go.
        def moved(tensor: Any) -> Tensor:
            if not distributed.is_sharded(tensor):
                return fn(tensor)
            block, mesh = fn(tensor.to_local()), tensor.device_mesh
            if block.device.type not in (mesh.device_type, "meta"):
                mesh = _mesh(mesh.get_group(), block.device)
            return _joined(block, mesh, tensor.shape)

        return super()._apply(moved, recurse)

    def _look_up(self, weight: Tensor, indices: Tensor) -> Tensor:
        look_up = _routing.look_up
        if torch.compiler.is_compiling():
            # How many rows travel depends on the indices' values, which a graph cannot hold.
            look_up = torch.compiler.disable(look_up)
        return look_up(weight, indices, self.padding_idx)


def _joined(block: Tensor, mesh: Any, shape: torch.Size) -> Tensor:
    """The whole table of that shape, of which this process holds `block`."""
    # Importing it at the top would slow every start.
    from torch.distributed.tensor import DTensor, Shard

    stride = torch.empty(shape, device="meta").stride()
    return DTensor.from_local(block, mesh, [Shard(0)], shape=shape, stride=stride)


def _mesh(group: Any, device: torch.device) -> Any:
    if not distributed.is_distributed():
        raise RuntimeError(
            "a ShardedManifoldEmbedding needs a process group: start the script with torchrun and "
            "call torch.distributed.init_process_group first. For one process, use "
            "ManifoldEmbedding(..., sparse=True), which has the same checkpoints"
        )
    group = dist.group.WORLD if group is None else group
    if not isinstance(group, dist.ProcessGroup):
        raise TypeError(
            f"group must be a process group that has rank {dist.get_rank()} in it, such as "
            f"torch.distributed.new_group(...) or mesh.get_group(), got {group!r}"
        )
    backends = dist.get_backend_config(group)
    kinds = [backend.partition(":")[0] for backend in backends.split(",")]
    if device.type not in (*kinds, "meta"):
        raise ValueError(
            f"the embedding table would be on {device}, but its process group has only "
            f"{backends}: pass "
            f"device={kinds[0]!r}, or give the group a backend for {device.type}"
        )
    kind = kinds[0] if device.type == "meta" else device.type
    # Without a name, DTensor's caches would put an older mesh of the same ranks in its place.
    return dist.DeviceMesh.from_group(group, kind, mesh_dim_names=(f"group {group.group_name}",))
