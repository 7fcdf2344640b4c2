"""Modules whose parameters lie on a manifold."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem.manifolds.base import SemiRiemannianManifold

__all__ = ["ManifoldEmbedding"]


class ManifoldEmbedding(torch.nn.Module):
    """`torch.nn.Embedding` with its `weight` on a manifold.

    Args:
        num_embeddings: The number of points.
        manifold: One of this package's manifolds.
        sparse: Give `weight` a sparse gradient, so that a step moves only the rows looked up.
        std: The spread of the initial points around the origin, as in `manifold.random`.
        dtype: Defaults to torch's default.
        device: Defaults to torch's default.
    """

    def __init__(
        self,
        num_embeddings: int,
        manifold: SemiRiemannianManifold,
        *,
        sparse: bool = False,
        std: float = 1e-3,
        dtype: torch.dtype | None = None,
        device: Any = None,
    ) -> None:
        super().__init__()
        self.num_embeddings = _arguments.integer("num_embeddings", num_embeddings)
        self.manifold, self.sparse = manifold, sparse
        points = manifold.random(
            num_embeddings, *manifold.point_shape, std=std, dtype=dtype, device=device
        )
        self.weight = geoopt.ManifoldParameter(points, manifold=manifold)

    def forward(self, indices: Tensor) -> Tensor:
        """The points at `indices`, of shape `(*indices.shape, *manifold.point_shape)`."""
        return torch.nn.functional.embedding(indices, self.weight, sparse=self.sparse)
