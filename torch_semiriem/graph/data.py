"""A graph as the rest of the package wants it, made from what other libraries hold."""

import array
import dataclasses
import itertools
import numbers
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torch_semiriem import _arguments
from torch_semiriem.graph import _sides
from torch_semiriem.graph._reading import frames
from torch_semiriem.graph._reading.columns import SAMPLE_FIELDS
from torch_semiriem.graph._reading.options import ReadOptions
from torch_semiriem.graph._reading.weights import CLOSENESS

# The most nodes that a bare number may call for: a matrix's size, or the largest row number.
MAX_NODES = 20_000_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Named nodes and the edges between them.

    The constructor copies and tidies its arguments. It drops self-loops, and edges of weight 0,
    which stand for no edge, as in an adjacency matrix; their nodes stay. An edge that is listed
    more than once, or both ways in an undirected graph, is kept where and as it first appears,
    with the largest of its weights. `str(graph)` says what was tidied.

    Attributes:
        names: A list of n distinct, hashable names.
        edges: An m × 2 int64 tensor on the CPU, of positions in `names`.
        weights: m positive float64 numbers, or None. A heavier edge is a closer tie.
        directed: Whether (u, v) differs from (v, u).
        labels: n texts by which to show and look up the nodes, or None. They need not differ.
        sides: In a bipartite graph n booleans, False for sources and True for targets; else None.
            If the sides share a name, all names get the prefix "left:" or "right:".
        self_loops: How many self-loops were dropped.
        zero_weights: How many other edges were dropped for their weight of 0.
        repeats: How many listings repeated an earlier one, in the same direction.
        both_ways: How many undirected edges were listed in both directions.

    Example:
        >>> graph = sr.graph.Graph(["a", "b", "c"], [[0, 1], [1, 0], [1, 2]])
        >>> print(graph)
        3 nodes, 2 edges, undirected; 1 edge listed both ways
        >>> graph.edges.tolist()
        [[0, 1], [1, 2]]
    """

    names: list[Any]
    edges: torch.Tensor
    weights: torch.Tensor | None = None
    directed: bool = False
    labels: list[str] | None = dataclasses.field(default=None, kw_only=True)
    sides: torch.Tensor | None = dataclasses.field(default=None, kw_only=True)
    self_loops: int = dataclasses.field(init=False, default=0)
    zero_weights: int = dataclasses.field(init=False, default=0)
    repeats: int = dataclasses.field(init=False, default=0)
    both_ways: int = dataclasses.field(init=False, default=0)

    def __post_init__(self) -> None:
        _arguments.choice("directed", self.directed, (False, True))
        names, sides = _checked_nodes(self.names, self.sides)
        edges = _checked_edges(self.edges, len(names))
        weights = None if self.weights is None else _checked_weights(self.weights, edges, names)

        is_loop = edges[:, 0] == edges[:, 1]
        is_edge = ~is_loop if weights is None else ~is_loop & (weights > 0)
        edges, weights = edges[is_edge], None if weights is None else weights[is_edge]
        if sides is not None:
            edges = _sides.oriented(names, edges, sides.numpy(), self.directed)
        self_loops, listings = int(is_loop.sum()), len(edges)
        edges, weights, repeats = _merged(edges, weights, len(names), self.directed)
        vars(self).update(
            names=names,
            edges=torch.from_numpy(edges),
            weights=None if weights is None else torch.from_numpy(weights),
            directed=bool(self.directed),
            labels=None if self.labels is None else _checked_labels(self.labels, len(names)),
            sides=sides,
            self_loops=self_loops,
            zero_weights=len(is_edge) - listings - self_loops,
            repeats=repeats,
            both_ways=listings - repeats - len(edges),
        )

    def __str__(self) -> str:
        def counted(count: int, noun: str) -> str:
            return f"{count:,} {noun}{'' if count == 1 else 's'}"

        facts = [counted(len(self.names), "node"), counted(len(self.edges), "edge")]
        facts.append("directed" if self.directed else "undirected")
        facts += ["weighted"] * (self.weights is not None)
        if self.sides is not None:
            facts.append(f"bipartite ({int((~self.sides).sum()):,} + {int(self.sides.sum()):,})")
        tidied = ", ".join(
            f"{counted(count, noun)} {fate}"
            for count, noun, fate in [
                (self.self_loops, "self-loop", "dropped"),
                (self.zero_weights, "edge", "of weight 0 dropped"),
                (self.repeats, "repeat", "merged"),
                (self.both_ways, "edge", "listed both ways"),
            ]
            if count
        )
        return ", ".join(facts) + (f"; {tidied}" if tidied else "")

    def __repr__(self) -> str:
        return f"<Graph: {self}>"


def as_graph(
    data: Any,
    *,
    directed: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    bipartite: bool | None = None,
) -> Graph:
    """Return `data` as a `Graph`.

    Args:
        data: A `Graph`, a networkx graph, a SciPy sparse matrix, a 2 × m `edge_index` or what has
            one, a DataFrame, or rows (u, v) or (u, v, weight) in a list or an m × 2 NumPy array.
        directed: By default a graph keeps its direction, a matrix or an `edge_index` is directed
            unless symmetric, and rows are not. True makes an undirected graph's edges go both ways.
        columns: The source, the target and optionally the weight among the columns of a
            DataFrame, a NumPy array or a list of rows, by heading or by number from 1. A
            DataFrame's are otherwise detected, as in `read`.
        bipartite: Whether sources and targets are different kinds of node, such as users and items.

    Example:
        >>> sr.graph.as_graph([("egg", "larva"), ("larva", "moth")], directed=True)
        <Graph: 3 nodes, 2 edges, directed>
        >>> sr.graph.as_graph([("cat", "eats", "mouse")], columns=(1, 3)).names
        ['cat', 'mouse']
    """
    options = ReadOptions(directed=directed, columns=columns, bipartite=bipartite)
    if frames.is_frame(data) or columns is not None:
        graph = _from_pairs(frames.edges_in(data, options), directed, bipartite)
        for warning in options.warnings:
            warnings.warn(warning, stacklevel=2)
        return graph
    if isinstance(data, Graph):
        if bipartite not in (None, data.sides is not None):
            sides: Any = np.isin(np.arange(len(data.names)), data.edges.numpy()[:, 1])
            data = dataclasses.replace(data, sides=sides if bipartite else None)
        return data if directed in (None, data.directed) else _with_other_direction(data)
    # An object of these libraries can only exist once they are loaded.
    networkx, sparse = sys.modules.get("networkx"), sys.modules.get("scipy.sparse")
    if networkx and isinstance(data, networkx.Graph):
        return as_graph(_from_networkx(data, bipartite), directed=directed, bipartite=bipartite)
    if sparse and sparse.issparse(data):
        return _from_matrix(data, directed, bipartite)
    if hasattr(data, "edge_index"):
        weights, size = getattr(data, "edge_weight", None), getattr(data, "num_nodes", None)
        shape = tuple(getattr(getattr(data, "edge_attr", None), "shape", ()))
        if weights is None and shape and shape[1:] in ((), (1,)):
            warnings.warn(
                "edge_attr was left out, since only edge_weight counts; if it holds weights, set "
                "data.edge_weight = data.edge_attr.flatten()",
                stacklevel=2,
            )
        # Such an object numbers all its nodes together.
        graph = _from_edge_index(data.edge_index, weights, size and [size], directed)
        return as_graph(graph, bipartite=bipartite)
    if isinstance(data, np.ndarray) and data.shape[1:] == (2,):
        return _from_pairs(data.tolist(), directed, bipartite)
    if isinstance(data, torch.Tensor | np.ndarray):
        return _from_edge_index(data, None, None, directed, bipartite)
    if isinstance(data, str | bytes | os.PathLike):
        raise TypeError(f"{data!r:.80} is not a graph; sr.graph.read(path) reads one from a file")
    if isinstance(data, Mapping) or not isinstance(data, Iterable):
        raise TypeError(
            "expected a Graph, a networkx graph, a SciPy sparse matrix, an edge_index, a "
            f"DataFrame or a list of pairs, got {type(data).__name__}"
        )
    items = iter(data)
    sample = list(itertools.islice(items, SAMPLE_FIELDS // 3))
    graph = _from_pairs(itertools.chain(sample, items), directed, bipartite)
    if graph.weights is not None and frames.may_be_triples(sample):
        warnings.warn(
            "the third items were taken for weights, but look like nodes; if they are the targets, "
            "pass columns=(1, 3) to as_graph, and if they are weights, columns=(1, 2, 3)",
            stacklevel=2,
        )
    return graph


def split(graph: Any, fraction: float = 0.1, *, seed: int = 0) -> tuple[Graph, Graph]:
    """Hold out edges at random, and return `(train, held_out)`, both with all the nodes.

    Edges are drawn in random order, and one is skipped if its component would come apart without
    it, directions aside. If that leaves too few, all that can go are held out, with a warning.
    A directed edge and its reverse stay together, since either would give the other away.

    Args:
        graph: Anything that `as_graph` takes.
        fraction: The share of the edges to hold out; at least one is.
        seed: The same seed gives the same split.

    Raises:
        ValueError: If the graph is a tree or a forest, which has no edge to spare.

    Example:
        >>> sr.graph.split([("a", "b"), ("b", "c"), ("c", "a"), ("c", "d")], 0.25)
        (<Graph: 4 nodes, 3 edges, undirected>, <Graph: 4 nodes, 1 edge, undirected>)
    """
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import minimum_spanning_tree

    graph = as_graph(graph)
    fraction = _arguments.number("fraction", fraction, positive=True, below=1)
    size, count = len(graph.names), len(graph.edges)
    # A tie is an edge together with any reverse, and goes by the row of the first of them.
    ends = np.sort(graph.edges.numpy(), axis=1)
    _, firsts, ties = np.unique(ends @ [size, 1], return_index=True, return_inverse=True)
    tie_of = firsts[ties]
    order = np.random.default_rng(_arguments.integer("seed", seed)).permutation(np.sort(firsts))

    # Deleting from the end of `order` whatever is no bridge leaves this forest (Kruskal).
    ranks = csr_matrix((np.arange(1.0, len(order) + 1), ends[order].T), (size, size))
    spare = np.delete(order, minimum_spanning_tree(ranks).data.astype(np.int64) - 1)[::-1]
    if len(spare) == 0:
        raise ValueError(
            f"no edge can be held out of a graph without cycles ({graph}): each one holds its "
            "component together. Judge the reconstruction of the whole graph instead"
        )
    wanted = max(1, round(fraction * count))
    held = np.bincount(tie_of)[spare].cumsum()
    if held[-1] < wanted:
        warnings.warn(
            f"holding out {held[-1]:,} of {count:,} edges, not {wanted:,}: without any more, a "
            "component would come apart",
            stacklevel=2,
        )
    is_held = np.isin(tie_of, spare[: held.searchsorted(wanted) + 1])

    def part(rows: np.ndarray) -> Graph:
        mask = torch.from_numpy(rows)
        weights = None if graph.weights is None else graph.weights[mask]
        return dataclasses.replace(graph, edges=graph.edges[mask], weights=weights)

    return part(~is_held), part(is_held)


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        # NumPy has no bfloat16, and some devices have no float64.
        return (values.cpu().double() if values.is_floating_point() else values).numpy(force=True)
    return np.asarray(values)


def _checked_nodes(given: Any, sides: Any) -> tuple[list[Any], torch.Tensor | None]:
    names = given.tolist() if isinstance(given, torch.Tensor | np.ndarray) else list(given)
    if (sides := checked_sides(sides, len(names))) is not None and len(set(names)) < len(names):
        names = _sides.prefixed(names, sides)
    if len(set(names)) < len(names):
        name, count = Counter(names).most_common(1)[0]
        raise ValueError(f"names must be distinct, but {name!r} occurs {count} times")
    return names, sides


def checked_sides(given: Any, size: int) -> torch.Tensor | None:
    if given is None:
        return None
    if (sides := _as_array(given)).shape != (size,) or not np.isin(sides, (0, 1)).all():
        raise ValueError(f"sides must be {size} booleans, one a node, got {given!r:.80}")
    return torch.from_numpy(sides.astype(bool))


def _checked_labels(given: Iterable[str], size: int) -> list[str]:
    labels = list(given)
    if len(labels) != size:
        raise ValueError(f"expected {size} labels, one a node, got {len(labels)}")
    for label in labels:
        if not isinstance(label, str):
            raise TypeError(f"labels must be strings, got {label!r:.80}")
    return [str(label) for label in labels]


def _checked_edges(given: Any, size: int) -> np.ndarray:
    edges = _as_array(given)
    if edges.shape in ((0,), (0, 2)):
        return np.empty((0, 2), dtype=np.int64)
    if edges.shape[1:] != (2,):
        raise ValueError(f"edges must have shape (m, 2), got {edges.shape}")
    if edges.dtype.kind not in "iu":
        raise TypeError(
            f"edges must hold integers, the nodes' positions, got {edges.dtype}; "
            "as_graph takes pairs of names"
        )
    for position in (edges.min(), edges.max()):
        if not 0 <= position < size:
            raise ValueError(f"an edge ends at position {position}, but there are {size} nodes")
    return edges.astype(np.int64, copy=False)


def _checked_weights(given: Any, edges: np.ndarray, names: list[Any]) -> np.ndarray:
    weights = _as_array(given)
    if weights.dtype.kind not in "biuf":
        raise TypeError(f"weights must be real numbers, got {weights.dtype}")
    if weights.shape != (len(edges),):
        raise ValueError(f"expected {len(edges)} weights, one an edge, got shape {weights.shape}")
    weights = weights.astype(np.float64, copy=False)
    is_bad = ~np.isfinite(weights) | (weights < 0)
    if is_bad.any():
        row = is_bad.argmax()
        raise ValueError(
            f"the edge from {names[edges[row, 0]]!r} to {names[edges[row, 1]]!r} has weight "
            f"{weights[row]}; weights must be finite and not negative. Fix or drop that edge"
        )
    return weights


def _merged(
    edges: np.ndarray, weights: np.ndarray | None, size: int, directed: bool
) -> tuple[np.ndarray, np.ndarray | None, int]:
    """Return each edge's first listing, its largest weight, and the number of exact repeats."""
    u, v = edges.T
    # The last bit of a key tells the two directions of an undirected edge apart.
    keys = 2 * (u * size + v) if directed else 2 * (np.minimum(u, v) * size + np.maximum(u, v))
    if not directed:
        keys += u > v
    order = keys.argsort()
    keys = keys[order]
    repeats = int((keys[1:] == keys[:-1]).sum())
    keys >>= 1
    is_new = keys[1:] != keys[:-1]
    del keys
    if is_new.all():
        return edges, weights, 0
    starts = np.flatnonzero(np.append(True, is_new))
    first = np.minimum.reduceat(order, starts)
    if weights is not None:
        weights[first] = np.maximum.reduceat(weights[order], starts)
    first.sort()
    return edges[first], None if weights is None else weights[first], repeats


def _with_other_direction(graph: Graph) -> Graph:
    if graph.directed or graph.sides is not None:
        return dataclasses.replace(graph, directed=not graph.directed)
    weights = None if graph.weights is None else graph.weights.repeat(2)
    edges = torch.cat([graph.edges, graph.edges.flip(1)])
    return dataclasses.replace(graph, edges=edges, weights=weights, directed=True)


def _from_networkx(data: Any, bipartite: bool | None) -> Graph:
    edges = list(data.edges(data="weight"))
    is_plain = all(weight is None for _, _, weight in edges)
    rows = data.edges() if is_plain else ((u, v, 1 if w is None else w) for u, v, w in edges)
    graph = _from_pairs(rows, data.is_directed(), nodes=data)
    sides: Any = bipartite and _sides.declared(data)
    return dataclasses.replace(graph, sides=sides) if sides else graph


def _from_pairs(
    items: Iterable[Any], directed: bool | None, bipartite: bool | None = None, nodes: Any = ()
) -> Graph:
    positions = {name: position for position, name in enumerate(nodes)}
    ends, weights = array.array("q"), array.array("d")
    for index, item in enumerate(items):
        if isinstance(item, torch.Tensor | np.ndarray):
            item = item.tolist()
        if not isinstance(item, tuple | list) or len(item) not in (2, 3):
            raise TypeError(f"item {index} is {item!r:.80}; expected (u, v) or (u, v, weight)")
        # A tensor is hashed by identity, so that each mention would be a node of its own.
        item = [part.item() if isinstance(part, torch.Tensor) else part for part in item]
        for name in item[:2]:
            if name is None or name != name:
                raise ValueError(f"item {index} is {item!r:.80}, which lacks a name; drop it")
            ends.append(positions.setdefault(name, len(positions)))
        if len(item) == 3:
            if not isinstance(item[2], numbers.Real):
                raise TypeError(
                    f"the edge from {item[0]!r} to {item[1]!r} has weight {item[2]!r:.80}; "
                    "expected a number. If that is the target, pass columns=(1, 3) to as_graph"
                )
            weights.append(float(item[2]))
        if len(weights) not in (0, index + 1):
            raise ValueError(f"item {index} is {item!r:.80}; give every edge a weight, or none")
    found = list(positions), np.asarray(ends).reshape(-1, 2)
    names, edges, sides = _sides.separated(*found) if bipartite else (*found, None)
    given = torch.from_numpy(np.asarray(weights)) if weights else None
    return Graph(names, torch.from_numpy(edges), given, bool(directed), sides=sides)


def _from_matrix(matrix: Any, directed: bool | None, bipartite: bool | None) -> Graph:
    if len(matrix.shape) != 2 or not (bipartite or matrix.shape[0] == matrix.shape[1]):
        raise ValueError(
            f"an adjacency matrix must be square, got shape {matrix.shape}; if its rows and its "
            "columns are different kinds of node, pass bipartite=True"
        )
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    weights = None if (entries.data == 1).all() else entries.data
    sizes = matrix.shape if bipartite else matrix.shape[:1]
    return _from_edge_index(np.stack(entries.coords), weights, sizes, directed, bipartite)


def _from_edge_index(
    given: Any, weights: Any, sizes: Any, directed: bool | None, bipartite: bool | None = None
) -> Graph:
    shape = tuple(getattr(given, "shape", ()))
    if len(shape) != 2 or shape[0] != 2:
        raise ValueError(
            f"an edge_index has shape (2, m), got {shape}. Transpose rows of pairs, name the "
            "columns of longer rows, as in as_graph(rows, columns=(1, 2, 3)), and pass an "
            f"adjacency matrix as scipy.sparse.csr_array(matrix). {CLOSENESS}"
        )
    numberings = given if bipartite else [given]
    sizes = sizes or [int(rows.max()) + 1 if shape[1] else 0 for rows in numberings]
    if (size := sum(sizes)) > MAX_NODES:
        raise ValueError(
            f"the row numbers call for {size:,} nodes, and the limit is {MAX_NODES:,}; if they "
            "are names, pass a list of pairs"
        )
    if bipartite:
        names, edges, sides = _sides.stacked([*map(range, sizes)], _checked_edges(given.T, size))
        return Graph(names, edges, weights, bool(directed), sides=sides)
    names = list(range(size))
    if directed is not None:
        return Graph(names, given.T, weights, directed)
    one_way, undirected = Graph(names, given.T, weights, True), Graph(names, given.T, weights)
    return undirected if _is_symmetric(one_way, undirected) else one_way


def _is_symmetric(one_way: Graph, undirected: Graph) -> bool:
    if len(one_way.edges) != 2 * len(undirected.edges):
        return False
    if one_way.weights is None or undirected.weights is None:
        return True
    # Merging keeps the larger weight of two, so the lists agree only if each two are equal.
    return np.array_equal(np.sort(one_way.weights), np.sort(undirected.weights).repeat(2))
