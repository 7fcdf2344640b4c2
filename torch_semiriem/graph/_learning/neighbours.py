"""Each node's neighbours as flat arrays, and the walks and paths along them."""

import dataclasses
import functools
import weakref
import zlib
from typing import Any

import numpy as np

from torch_semiriem.graph.data import Graph

_KNOWN: weakref.WeakKeyDictionary[Graph, tuple[Any, "Neighbours"]] = weakref.WeakKeyDictionary()
# Paths can join a quadratic number of pairs. So many an edge, and so many more, are followed.
_PATHS_AN_EDGE, _MORE_PATHS = 8, 1 << 24


class Neighbours:
    """Node i's neighbours are `ends[starts[i] : starts[i + 1]]`, lightest first.

    Attributes:
        lighter: For each entry, how many of its node's edges weigh less.
        frozen: So many of the first nodes keep their points, and have no loss of their own.
    """

    def __init__(self, graph: Graph, frozen: int = 0) -> None:
        self.count, self.edges, self.frozen = len(graph.names), graph.edges.numpy(), frozen
        sources, ends = self.edges.T if graph.directed else _both_ways(self.edges)
        self.degrees = np.bincount(sources, minlength=self.count)
        self.starts = np.append(0, self.degrees.cumsum())
        self.lighter = np.zeros(len(ends), np.int32)
        if graph.weights is None:
            self.ends = (np.sort(sources * self.count + ends) % self.count).astype(np.int32)
            return
        weights = np.tile(graph.weights.numpy(), 1 if graph.directed else 2)
        order = np.lexsort((ends, weights, sources))
        self.ends, sources, weights = ends[order].astype(np.int32), sources[order], weights[order]
        is_heavier = np.diff(weights, prepend=0) > 0
        firsts = np.maximum.accumulate(np.arange(len(order)) * is_heavier)
        self.lighter[:] = (firsts - self.starts[sources]).clip(0)

    @staticmethod
    def of(graph: Graph) -> "Neighbours":
        """Those of `graph`, which are kept for as long as it lives and is not edited in place."""
        # Unlike `numpy()`, this works under the transforms of torch.func.
        arrays = (np.from_dlpack(each) for each in (graph.edges, graph.weights) if each is not None)
        state = len(graph.names), *(zlib.crc32(array.ravel().data) for array in arrays)
        if graph not in _KNOWN or _KNOWN[graph][0] != state:
            # The constructor checks and tidies whatever an edit has left.
            _KNOWN[graph] = state, Neighbours(dataclasses.replace(graph))
        return _KNOWN[graph][1]

    def __getitem__(self, node: int) -> np.ndarray:
        return self.ends[self.starts[node] : self.starts[node + 1]]

    @functools.cached_property
    def hubs(self) -> np.ndarray:
        """Each node, as often as the root of the number of nodes whose neighbour it is."""
        return np.arange(self.count, dtype=np.int32).repeat(
            np.sqrt(np.bincount(self.ends, minlength=self.count)).round().astype(int)
        )

    @functools.cached_property
    def matrix(self) -> Any:
        """The adjacency matrix, of booleans."""
        from scipy.sparse import csr_array

        entries = np.ones(len(self.ends), bool), self.ends, self.starts.astype(np.int32)
        # SciPy may sort the indices in place.
        return csr_array(entries, (self.count,) * 2, copy=True)

    @functools.cached_property
    def cyclic_edge(self) -> tuple[int, int] | None:
        """An edge that lies on a directed cycle, if there is one."""
        from scipy.sparse.csgraph import connected_components

        labels = connected_components(self.matrix, connection="strong")[1]
        cyclic = self.edges[labels[self.edges[:, 0]] == labels[self.edges[:, 1]]]
        return tuple(cyclic[0]) if len(cyclic) else None

    @functools.cached_property
    def implied(self) -> np.ndarray:
        """The sorted numbers `u * count + v` of the pairs that a path joins.

        The paths double in length while the budget lasts. Cycles would soon join everything, so
        a graph that has one gets only its edges.
        """
        reach, known = self.matrix, 0
        budget = _PATHS_AN_EDGE * len(self.ends) + _MORE_PATHS
        while self.cyclic_edge is None and reach.nnz > known:
            if np.diff(reach.indptr)[reach.indices].sum(dtype=np.int64) + reach.nnz > budget:
                break
            reach, known = reach + reach @ reach, reach.nnz
        sources, targets = reach.nonzero()
        return np.sort(sources.astype(np.int64) * self.count + targets)

    @functools.cached_property
    def walk(self) -> Any:
        """The matrix of a step along any edge, either way, or on the spot."""
        from scipy.sparse import csr_array

        spots = np.arange(self.count)
        pairs = [np.append(end, spots).astype(np.int32) for end in _both_ways(self.edges)]
        matrix = csr_array((np.ones(len(pairs[0]), np.float32), pairs), (self.count,) * 2)
        choices = np.diff(matrix.indptr)
        matrix.data[:] = np.repeat(1 / choices, choices)
        return matrix

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The nodes in an order that keeps neighbours together."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        return np.ascontiguousarray(reverse_cuthill_mckee(self.walk, True), np.int32)

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Each node's place in `order`."""
        return self.order.argsort().astype(np.int32)

    def step(self, nodes: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Where one step of `walk` leads from each of `nodes`."""
        first = self.walk.indptr.take(nodes)
        choices = self.walk.indptr.take(nodes + 1) - first
        chosen = (random.random(nodes.shape) * choices).astype(first.dtype)
        return self.walk.indices.take(first + chosen)


def entries_of(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries of some rows of a flat list, and for each the place in `rows` of its row."""
    lengths = starts[rows + 1] - starts[rows]
    owners = np.arange(len(rows)).repeat(lengths)
    return np.arange(len(owners)) + (starts[rows] - lengths.cumsum() + lengths)[owners], owners


def _both_ways(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return edges.T.ravel(), edges.T[::-1].ravel()
