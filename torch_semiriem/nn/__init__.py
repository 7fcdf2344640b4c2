"""Modules whose parameters or values lie on a manifold."""

from torch_semiriem.nn.attention import ManifoldAttention
from torch_semiriem.nn.averaging import AveragedModel
from torch_semiriem.nn.batch_norm import ManifoldBatchNorm
from torch_semiriem.nn.curvature import LearnableCurvature
from torch_semiriem.nn.embedding import ManifoldEmbedding
from torch_semiriem.nn.entailment import Entailment
from torch_semiriem.nn.fermi_dirac import FermiDirac, TripleFermiDirac
from torch_semiriem.nn.graph_conv import ManifoldGraphConv
from torch_semiriem.nn.hyperplanes import HyperplaneClassifier
from torch_semiriem.nn.isometries import Isometries
from torch_semiriem.nn.layers import (
    FromManifold,
    ManifoldClassifier,
    ManifoldLinear,
    Pointwise,
    ToManifold,
)
from torch_semiriem.nn.sharded_embedding import ShardedManifoldEmbedding

__all__ = [
    "AveragedModel",
    "Entailment",
    "FermiDirac",
    "FromManifold",
    "HyperplaneClassifier",
    "Isometries",
    "LearnableCurvature",
    "ManifoldAttention",
    "ManifoldBatchNorm",
    "ManifoldClassifier",
    "ManifoldEmbedding",
    "ManifoldGraphConv",
    "ManifoldLinear",
    "Pointwise",
    "ShardedManifoldEmbedding",
    "ToManifold",
    "TripleFermiDirac",
]
