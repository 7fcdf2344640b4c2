"""An embedding table of points on a manifold."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, Self

import geoopt
import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem.nn._adapters import warn_of_adapters
from torch_semiriem.nn._table_weight import (
    TableWeight,
    Watch,
    warn_if_out_of_range,
)
from torch_semiriem.optim._core import distributed, parameters


class ManifoldEmbedding(torch.nn.Embedding):
    """`torch.nn.Embedding` with its `weight` on a manifold.

    Whatever replaces `weight` (a cast, a load, `to_empty`, sharding), the new parameter carries
    the manifold. If something moves the rows off it, such as a `torch.optim` optimizer or an
    initialiser, the layer warns when it is used. It also warns when a load or a cast leaves rows
    beyond the numerical range of their dtype.

    Args:
        num_embeddings: The number of points.
        manifold: One of this package's manifolds. For one of geoopt's, see `from_pretrained`.
        padding_idx: A row that starts at the origin and gets no gradient.
        sparse: Give `weight` a sparse gradient, so that a step moves only the rows looked up.
            `DistributedDataParallel` averages such a gradient over gloo, but not over NCCL.
        std: The spread of the initial points around the origin, as in `manifold.random`.
        dtype: Defaults to torch's default.
        device: Defaults to torch's default.

    Attributes:
        weight: The points, of shape `(num_embeddings, *manifold.point_shape)`.

    Examples:
        >>> space = sr.Hyperbolic(2)
        >>> table = sr.nn.ManifoldEmbedding(100, space, sparse=True)
        >>> left, right = table(torch.tensor([3, 7]))
        >>> space.dist(left, right).backward()
        >>> table.weight.grad.coalesce().indices()
        tensor([[3, 7]])
    """

    weight: torch.nn.Parameter

    def __init__(
        self,
        num_embeddings: int,
        manifold: SemiRiemannianManifold,
        *,
        padding_idx: int | None = None,
        sparse: bool = False,
        std: float = 1e-3,
        dtype: torch.dtype | None = None,
        device: Any = None,
    ) -> None:
        if not isinstance(manifold, SemiRiemannianManifold):
            raise TypeError(
                f"manifold must be a SemiRiemannianManifold such as Hyperbolic(2), got {manifold!r}"
                "; from_pretrained takes points on geoopt's manifolds too"
            )
        rows = _arguments.integer("num_embeddings", num_embeddings)
        points = torch.empty(rows, *manifold.point_shape, dtype=dtype, device=device)
        self._set_up(points, manifold, padding_idx, sparse, std)
        self.reset_parameters()

    @classmethod
    def from_pretrained(  # type: ignore[override]
        cls,
        embeddings: Tensor,
        manifold: geoopt.Manifold,
        *,
        freeze: bool = True,
        padding_idx: int | None = None,
        sparse: bool = False,
    ) -> Self:
        """An embedding table with a copy of `embeddings`. As in torch, it is frozen by default.

        Raises:
            ValueError: If a point is clearly off `manifold`, which may be one of geoopt's.
        """
        if not isinstance(manifold, geoopt.Manifold):
            raise TypeError(f"manifold must be a geoopt.Manifold, got {manifold!r}")
        if not isinstance(embeddings, Tensor):
            raise TypeError(f"embeddings must be a tensor, got {type(embeddings).__name__}")
        if embeddings.dim() != max(manifold.ndim, 1) + 1:
            raise ValueError(
                f"embeddings must hold one point of {manifold} in each row, "
                f"got shape {tuple(embeddings.shape)}"
            )
        table = cls.__new__(cls)
        table._set_up(embeddings.detach().clone(), manifold, padding_idx, sparse, 1e-3)
        parameters.require_on_manifold(manifold, table.weight.detach(), "embeddings")
        warn_if_out_of_range(table.weight, manifold)
        return table.requires_grad_(not freeze)

    def _set_up(
        self,
        points: Tensor,
        manifold: geoopt.Manifold,
        padding_idx: int | None,
        sparse: bool,
        std: float,
    ) -> None:
        # DistributedDataParallel expects sparse gradients only of an `Embedding`, so this is one.
        # That class's own constructor would refuse rows that are matrices.
        torch.nn.Module.__init__(self)
        self.max_norm, self.norm_type, self.scale_grad_by_freq = None, 2.0, False
        self.embedding_dim = points.shape[1:].numel()
        parameters.check_layout(manifold, points, "weight")
        rows = len(points)
        if padding_idx is not None:
            if _arguments.integer("padding_idx", padding_idx, at_least=-rows) >= rows:
                raise ValueError(f"padding_idx must be below {rows}, got {padding_idx}")
            padding_idx %= rows
        self.num_embeddings, self.padding_idx, self.sparse = rows, padding_idx, sparse
        self.manifold, self.std = manifold, _arguments.number("std", std)
        self._watch = Watch()
        self.register_load_state_dict_post_hook(_after_load)
        self.weight = torch.nn.Parameter(points)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new points around the origin. Call it after `to_empty`, on every process."""
        points = distributed.local(self.weight)
        if points.is_meta:
            return
        place = {"dtype": points.dtype, "device": points.device}
        first_row, generator = distributed.first_row(self.weight), None
        if distributed.is_sharded(self.weight):
            # Processes that share a seed must not fill their shards with the same points.
            seed = int(torch.randint(2**62, ())) + first_row
            generator = torch.Generator(points.device).manual_seed(seed)
        for chunk in parameters.chunks(self.manifold, points):
            chunk.copy_(
                self.manifold.random(*chunk.shape, std=self.std, generator=generator, **place)
            )
        if self.padding_idx is not None and 0 <= self.padding_idx - first_row < len(points):
            points[self.padding_idx - first_row] = self.manifold.origin(*points.shape[1:], **place)

    def forward(self, input: Tensor) -> Tensor:
        """The points at the indices `input`, of shape `(*input.shape, *manifold.point_shape)`."""
        weight = self.weight
        if not torch.compiler.is_compiling() and self._watch.is_due(weight):
            self._watch.check(weight, self.manifold)
        return self._look_up(weight, input)

    def _look_up(self, weight: Tensor, indices: Tensor) -> Tensor:
        if weight.dim() > 2:
            return self._look_up_matrices(weight, indices)
        options = self.max_norm, self.norm_type, self.scale_grad_by_freq, self.sparse
        return torch.nn.functional.embedding(indices, weight, self.padding_idx, *options)

    def _look_up_matrices(self, weight: Tensor, indices: Tensor) -> Tensor:
        # Under a default device torch cannot compile `weight.shape`, nor `Tensor.unflatten`.
        shape = weight.size()[1:]
        if not self.sparse:
            rows = torch.nn.functional.embedding(indices, weight.flatten(1), self.padding_idx)
            return torch.unflatten(rows, -1, shape)
        # A sparse gradient cannot pass back through a reshape, and `embedding` takes only rows.
        index = indices.reshape(-1, *[1] * len(shape)).expand(-1, *shape)
        points = weight.gather(0, index.long(), sparse_grad=True)
        if self.padding_idx is not None:
            if not torch.compiler.is_compiling() and points.grad_fn is not None:
                points.grad_fn.register_hook(functools.partial(_without_row, self.padding_idx))
            points = torch.where(index == self.padding_idx, points.detach(), points)
        return points.reshape(*indices.shape, *shape)

    def extra_repr(self) -> str:
        padding = "" if self.padding_idx is None else f", padding_idx={self.padding_idx}"
        return f"{self.num_embeddings}{padding}" + (", sparse=True" if self.sparse else "")

    # Tools put a new weight in by too many ways to catch. But it comes out by only two, as `weight`
    # and through the `parameters()` of any enclosing module, so it gets its manifold there.

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        if name == "weight" and not torch.compiler.is_compiling():
            self._watch.attach(value, super().__getattr__("manifold"))
        return value

    def named_modules(self, *args: Any, **options: Any) -> Iterator[tuple[str, torch.nn.Module]]:
        """As in `torch.nn.Module`, whose `parameters()` calls it on every submodule."""
        self._attach_manifold()
        # PEFT finds its targets this way. A program without it gets no global hook.
        if not torch.compiler.is_compiling() and "peft" in sys.modules:
            warn_of_adapters(ManifoldEmbedding)
        return super().named_modules(*args, **options)

    # An optimizer may hold the parameter already when it is assigned, unpickled, cast or loaded.

    def register_parameter(self, name: str, param: torch.nn.Parameter | None) -> None:
        """As in `torch.nn.Module`."""
        super().register_parameter(name, param)
        self._attach_manifold()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_watch": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        weight = state["_parameters"].get("weight")
        distributed.require_own_block(weight, "a pickled embedding table")
        super().__setstate__({**state, "_watch": Watch()})
        if "_watch" not in state:  # Pickled by a release that had no hook.
            self.register_load_state_dict_post_hook(_after_load)
        self._attach_manifold()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **options: Any
    ) -> None:
        key = f"{prefix}weight"
        distributed.require_own_block(state_dict.get(key), repr(key))
        super()._load_from_state_dict(state_dict, prefix, *args, **options)
        if key in state_dict:
            warn_if_out_of_range(self.weight, self.manifold)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # torch has no public hook for `half` or `double` called on an enclosing module, and only
        # here can a cast be refused before it has rounded the points.
        before, was_meta = self.weight.dtype, self.weight.is_meta
        after = fn(torch.empty(0, dtype=before, device=self.weight.device)).dtype
        if after != before:
            probe = torch.empty(self.weight.shape, dtype=after, device="meta")
            parameters.check_layout(self.manifold, probe, "weight")
        # A cast that changes nothing returns its argument, whose class torch would refuse to swap.
        super()._apply(lambda t: fn(t.detach() if type(t) is TableWeight else t), recurse)
        self._attach_manifold()
        if after.itemsize > before.itemsize and not (was_meta or self.weight.is_meta):
            # The wider dtype would show the narrower one's rounding as a miss.
            parameters.project(self.manifold, self.weight)
        elif after.itemsize < before.itemsize:
            warn_if_out_of_range(self.weight, self.manifold)
        return self

    def _attach_manifold(self) -> None:
        # `self.weight` would run a parametrization, and is missing for a moment under pruning.
        with contextlib.suppress(AttributeError):
            self.__getattr__("weight")


def _after_load(table: ManifoldEmbedding, _: Any) -> None:
    # Pickled tables name this function.
    table._attach_manifold()
    table._watch.start_over()


def _without_row(row: int, grads: tuple[Tensor | None], _: Any) -> tuple[Tensor] | None:
    """A sparse gradient with no entry in `row`. An entry of zero would still get weight decay."""
    if grads[0] is None:
        return None
    grad = grads[0].coalesce()
    kept = grad.indices()[0] != row
    indices, values = grad.indices()[:, kept], grad.values()[kept]
    return (torch.sparse_coo_tensor(indices, values, grad.shape, check_invariants=False),)
