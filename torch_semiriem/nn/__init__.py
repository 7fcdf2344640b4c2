"""Modules whose parameters or values lie on a manifold."""

from torch_semiriem.nn.averaging import AveragedModel
from torch_semiriem.nn.embedding import ManifoldEmbedding

__all__ = ["AveragedModel", "ManifoldEmbedding"]
