"""The loss that `embed` trains on, for a training loop of one's own."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem.graph._learning.loss import Loss
from torch_semiriem.graph._learning.neighbours import Neighbours
from torch_semiriem.graph._scoring import PointScorer, scorer_for
from torch_semiriem.graph.data import Graph, as_graph

# The kernel raises weights to this power by squaring them.
SHARPNESSES = (1, 2, 4, 8, 16, 32, 64)


def ranking_loss(
    space: SpaceForm,
    points: Tensor,
    graph: Any,
    rows: Any = None,
    *,
    sharpness: int | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """How far the nodes `rows` are from ranking their neighbours first: a scalar to minimize.

    With the chord `s = <x-y, x-y>` and `w = exp(-sharpness asinh s)`, node i's loss is the mean
    over its neighbours j of `log(1 + Z / w_ij)`. Z sums w over i's non-neighbours and its lighter
    neighbours. On a large graph, the non-neighbours are negative samples. In hyperbolic space, half
    the distance in radii takes the place of `asinh s`. For a directed graph in a space with a
    causal order, `sharpness * precedence` is instead the logit of an edge.

    Args:
        space: Minkowski space, a quadric or a `Product`.
        points: One row for each node, from an embedding table or an encoder.
        graph: A `Graph`. Whatever else `as_graph` takes is converted at every call.
        rows: The numbers of the nodes that rank; by default all. Those without edges are skipped.
        sharpness: A power of two up to 64: by default 16, or 4 for a causal order. A high one
            reconstructs the graph, and a low one predicts new edges better.
        generator: The source of the draws.
    """
    graph = as_graph(graph)
    loss = loss_for(scorer_for(space, graph.directed), graph, sharpness)
    count = loss.graph.count
    space._validate(points)
    if points.shape[:-1] != (count,):
        raise ValueError(f"points must have a row for each of {count} nodes, got {points.shape}")
    nodes = np.arange(count) if rows is None else _checked_rows(rows, count)
    nodes = nodes[loss.sampler.ranks[nodes]]
    seed = 0
    if loss.sampler.is_drawn:
        device = "cpu" if generator is None else generator.device
        seed = int(torch.randint(1 << 62, (), generator=generator, device=device))
    wide = points.to(torch.promote_types(points.dtype, torch.float32))
    return loss(wide, nodes, np.random.default_rng(seed)) / max(len(nodes), 1)


def loss_for(scorer: PointScorer, graph: Graph, sharpness: int | None) -> Loss:
    _arguments.choice("sharpness", sharpness, (None, *SHARPNESSES))
    if len(graph.edges) == 0:
        raise ValueError(f"a graph without edges has nothing to rank: {graph}")
    return scorer.loss(Neighbours.of(graph), int(sharpness or scorer.sharpness))


def _checked_rows(rows: Any, count: int) -> np.ndarray:
    nodes = rows.numpy(force=True) if isinstance(rows, Tensor) else np.asarray(rows)
    if nodes.ndim != 1 or (nodes.size and nodes.dtype.kind not in "iu"):
        raise TypeError(f"rows must be a list of node numbers, got {rows!r:.80}")
    if len(outside := nodes[(nodes < 0) | (nodes >= count)]):
        raise IndexError(f"rows names node {outside[0]}, but the graph has {count} nodes")
    return nodes.astype(np.int64)
