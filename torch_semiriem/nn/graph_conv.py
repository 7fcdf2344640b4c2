"""Message passing between points."""

from typing import Any

import torch
from torch import Tensor

from torch_semiriem._geometry.space_form import Mean
from torch_semiriem._numerics.torch_modes import (
    is_readable,
    visibly_any,
    widest_dtype,
    without_autocast,
)
from torch_semiriem._numerics.weights import checked_totals, checked_weights
from torch_semiriem.nn._features import SpaceOrProduct, checked_space
from torch_semiriem.nn.layers import ManifoldLinear


class ManifoldGraphConv(torch.nn.Module):
    """A graph convolution (GCN) layer for points.

    It computes `yᵢ = centroid of linear(xⱼ)`, over the node i itself and each j with an edge j → i.

    Args:
        in_space: The space of the inputs, as in `ToManifold`.
        out_space: That of the outputs. Without it there is no linear map, and no parameter.
        bias: Whether the linear map has one.
        device: That of the parameters.
        dtype: That of the parameters.

    Examples:
        With the one edge 0 → 1, node 1 moves to the midpoint and node 0 stays:

        >>> x = torch.tensor([[3.0, 2.0, 2.0], [3.0, -2.0, -2.0]])
        >>> sr.nn.ManifoldGraphConv(sr.Hyperbolic(2))(x, torch.tensor([[0], [1]]))
        tensor([[3., 2., 2.],
                [1., 0., 0.]])
    """

    def __init__(
        self,
        in_space: SpaceOrProduct,
        out_space: SpaceOrProduct | None = None,
        bias: bool = True,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        checked_space("in_space", in_space, or_product=True)
        self.linear = None
        if out_space is not None:
            self.linear = ManifoldLinear(in_space, out_space, bias, device, dtype)
        self.space = in_space if out_space is None else out_space

    def reset_parameters(self) -> None:
        """Those of the linear map, if there is one."""
        if self.linear is not None:
            self.linear.reset_parameters()

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None) -> Tensor:
        """Each node's new point. Time and memory are linear in the nodes and edges.

        Args:
            x: A point for each node, of shape `(..., N, p + q)`.
            edge_index: The sources above the targets, of shape `(2, E)`. List an undirected edge
                both ways.
            edge_weight: Of shape `(..., E)`, not negative; 1 by default. A node gives itself the
                weight 1, unless it has an edge to itself.

        Raises:
            ValueError: If an index is out of range, a weight is negative, or all of a node's are 0.
        """
        x = x if self.linear is None else self.linear(x)
        return _centroids(self.space, x, edge_index, edge_weight)


@without_autocast
def _centroids(
    space: SpaceOrProduct, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None
) -> Tensor:
    space._validate(x)
    if x.dim() < 2:
        raise ValueError(f"expected a row for each node, got the shape {tuple(x.shape)}")
    # One pass over the edges cancels far out, which float64 absorbs for any float32 point.
    wide = x.to(widest_dtype(x)) if space._curved else x
    mean = _neighbourhood_mean(wide, _checked_edges(edge_index, x.shape[-2]), edge_weight)
    return space._centroid(wide, mean, once=True).to(x.dtype)


def _neighbourhood_mean(x: Tensor, edges: Tensor, edge_weight: Tensor | None) -> Mean:
    sources, targets = edges.unbind()
    weights = x.new_ones(edges.shape[1])
    if edge_weight is not None:
        weights = checked_weights("edge_weight", edge_weight, edges.shape[1], x.dtype).to(x.dtype)
    loops = x.new_zeros(x.shape[-2]).index_add(0, targets, (sources == targets).to(x.dtype))
    own = (loops == 0).to(x.dtype).expand(*weights.shape[:-1], -1)
    totals = checked_totals(own.index_add(-1, targets, weights), "a node")

    def mean(rows: Tensor) -> Tensor:
        messages = rows.index_select(-2, sources)
        if edge_weight is not None:
            messages = messages * weights.unsqueeze(-1)
        return (own.unsqueeze(-1) * rows).index_add(-2, targets, messages) / totals.unsqueeze(-1)

    return mean


def _checked_edges(edge_index: Tensor, nodes: int) -> Tensor:
    if not isinstance(edge_index, Tensor) or edge_index.dtype not in (torch.int32, torch.int64):
        found = getattr(edge_index, "dtype", type(edge_index).__name__)
        raise TypeError(f"edge_index must be a tensor of int64 or int32, got {found}")
    if edge_index.dim() != 2 or edge_index.shape[0] != 2:
        raise ValueError(
            f"edge_index must have the shape (2, E), got {tuple(edge_index.shape)}; "
            "transpose a list of pairs"
        )
    # A GPU would have to wait for this check, and makes its own.
    if is_readable(edge_index) and visibly_any(stray := (edge_index < 0) | (edge_index >= nodes)):
        raise ValueError(
            f"edge_index names the node {int(edge_index[stray][0])}, but x has {nodes} rows: "
            f"number the nodes from 0 to {nodes - 1}"
        )
    return edge_index
