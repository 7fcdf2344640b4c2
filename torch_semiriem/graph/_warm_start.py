"""Starting a run from the points of an earlier embedding."""

import itertools
from typing import Any

import numpy as np
import torch

from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem.graph._learning import placing
from torch_semiriem.graph._learning.model import Model
from torch_semiriem.graph.data import Graph, as_graph
from torch_semiriem.graph.embedding import Embedding


def checked_graph(init: Embedding, data: Any, space: SpaceForm) -> Graph:
    """`data` as a graph, if a run on it in `space` can start from `init`."""
    if not isinstance(init, Embedding):
        raise TypeError(f"init must be an Embedding, got {type(init).__name__}")
    if repr(init.space) != repr(space):
        raise ValueError(
            f"init lies in {init.space}, not in {space}: ask for that space, or drop init"
        )
    graph = data if isinstance(data, Graph) else as_graph(data, directed=init.directed or None)
    init._require_a_node_of(graph)
    return graph


def take_over(model: Model, init: Embedding, graph: Graph) -> None:
    """Move each node to its place in `init`, or among those. The others stay where they are."""
    whole = init._renumbered(graph, [name for name in graph.names if name not in init])
    is_reached = np.append(np.ones(len(init), bool), placing.anchors(whole, len(init)) >= 0)
    kept = torch.from_numpy(is_reached)[whole.edges[:, 0]]
    reached = Graph(
        list(itertools.compress(whole.names, is_reached)),
        torch.from_numpy(is_reached.cumsum() - 1)[whole.edges[kept]],
        None if whole.weights is None else whole.weights[kept],
        graph.directed,
    )
    known = init.place(as_graph(reached, directed=init.directed), seed=model.recipe.seed)
    rows = [row for row, name in enumerate(graph.names) if name in known]
    found = known.points[[known._rows[graph.names[row]] for row in rows]]
    # Points of a narrower dtype miss the space by their own rounding.
    model.points.detach()[rows] = known.space.projx(found.to(model.points))
