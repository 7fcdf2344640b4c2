"""A look-up table of points on a manifold."""

from collections.abc import Callable
from typing import Any, Self

import geoopt
import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem.optim._core import distributed, lost_manifold, parameters


class ManifoldEmbedding(torch.nn.Embedding):
    """`torch.nn.Embedding` with its `weight` on a manifold.

    Whatever replaces `weight` (a cast, `load_state_dict(assign=True)`, `to_empty`, FSDP2), the
    new parameter carries the manifold.

    Args:
        num_embeddings: The number of points.
        manifold: One of this package's manifolds. For one of geoopt's, see `from_pretrained`.
        padding_idx: A row that starts at the origin and gets no gradient.
        sparse: Give `weight` a sparse gradient, so that a step moves only the rows looked up.
        std: The spread of the initial points around the origin, as in `manifold.random`.
        dtype: Defaults to torch's default.
        device: Defaults to torch's default.

    Attributes:
        weight: The points, of shape `(num_embeddings, *manifold.point_shape)`.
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
        """A table that holds a copy of `embeddings`. As in torch, it is frozen by default.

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
        self.weight = torch.nn.Parameter(points)
        lost_manifold.watch_torch_optimizers()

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
        return super().forward(input) if self.weight.dim() == 2 else self._look_up_matrices(input)

    def _look_up_matrices(self, indices: Tensor) -> Tensor:
        weight = self.weight
        if not self.sparse:
            rows = torch.nn.functional.embedding(indices, weight.flatten(1), self.padding_idx)
            return rows.unflatten(-1, weight.shape[1:])
        # A sparse gradient cannot pass back through a reshape, and `embedding` takes only rows.
        index = indices.reshape(-1, *[1] * (weight.dim() - 1)).expand(-1, *weight.shape[1:])
        points = weight.gather(0, index.long(), sparse_grad=True)
        if self.padding_idx is not None:
            points = torch.where(index == self.padding_idx, points.detach(), points)
        return points.reshape(*indices.shape, *weight.shape[1:])

    def extra_repr(self) -> str:
        padding = "" if self.padding_idx is None else f", padding_idx={self.padding_idx}"
        return f"{self.num_embeddings}{padding}" + (", sparse=True" if self.sparse else "")

    # Every way in which torch replaces a parameter passes through one of the next three methods.

    def __setattr__(self, name: str, value: Any) -> None:
        # Defining this at all makes FSDP2 assign through it, and not around it.
        super().__setattr__(name, value)
        if name == "weight":
            self._attach_manifold()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._attach_manifold()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # torch has no public hook for `to`, `double` or `to_empty` called on an enclosing module.
        before, was_meta = self.weight.dtype, self.weight.is_meta
        after = fn(torch.empty(0, dtype=before, device=self.weight.device)).dtype
        if after != before:
            probe = torch.empty(self.weight.shape, dtype=after, device="meta")
            parameters.check_layout(self.manifold, probe, "weight")
        super()._apply(fn, recurse)
        self._attach_manifold()
        if after.itemsize > before.itemsize and not (was_meta or self.weight.is_meta):
            # The wider dtype would show the narrower one's rounding as a miss.
            parameters.project(self.manifold, self.weight)
        return self

    def _attach_manifold(self) -> None:
        weight: Any = self.weight
        if type(weight) is torch.nn.Parameter:
            # geoopt's optimizers go by the class. It is changed in place, as torch does for lazy
            # parameters, since FSDP2 and optimizers hold on to this very object.
            weight.__class__ = geoopt.ManifoldParameter
        if weight is not None:
            weight.manifold = self.manifold
