"""The two sides of a bipartite graph. For each node, False is the first and True the second."""

from typing import Any

import numpy as np


def separated(names: list[Any], edges: np.ndarray) -> tuple[list[Any], Any, Any]:
    """Names, edges and sides, where a name as a source is another node than it is as a target."""
    alone = np.setdiff1d(np.arange(len(names)), edges)
    mentions = np.append(2 * edges + [0, 1], 2 * alone)
    keys, first, ends = np.unique(mentions, return_index=True, return_inverse=True)
    keys, rows = keys[order := first.argsort()], order.argsort()[ends[: edges.size]]
    return [names[row] for row in (keys // 2).tolist()], rows.reshape(-1, 2), keys % 2 == 1


def stacked(margins: Any, entries: np.ndarray) -> tuple[list[Any], Any, Any]:
    """Names, edges and sides of a matrix, from its rows' and columns' names and its entries."""
    rows, names = margins[0], [*margins[0], *margins[1]]
    return names, entries + np.array([0, len(rows)]), np.arange(len(names)) >= len(rows)


def declared(data: Any) -> Any:
    """The sides that the nodes of a networkx graph give, if each does."""
    sides = [str(side) for _, side in data.nodes(data="bipartite")]
    return [side == "1" for side in sides] if set(sides) <= {"0", "1"} else None


def prefixed(names: list[Any], sides: Any) -> list[str]:
    """The names that tell user 1 from item 1."""
    pairs = zip(names, sides.tolist(), strict=True)
    return [f"{'right' if side else 'left'}:{name}" for name, side in pairs]


def oriented(names: list[Any], edges: np.ndarray, sides: np.ndarray, directed: bool) -> np.ndarray:
    """The edges, each from the first side to the second."""
    if not directed:
        edges = np.where(sides[edges[:, :1]], edges[:, ::-1], edges)
    for u, v in edges[(sides[edges] != [False, True]).any(1)][:1]:
        raise ValueError(
            f"the edge from {names[u]!r} to {names[v]!r} does not lead from the first side of a "
            "bipartite graph to the second; list each edge in that order, or drop bipartite"
        )
    return edges
