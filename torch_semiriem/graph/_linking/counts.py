"""Weighted counts of the short paths between nodes, a block of rows at a time."""

import functools
import itertools
import operator
from typing import Any

import numpy as np

from torch_semiriem.graph._learning.neighbours import Neighbours
from torch_semiriem.graph.data import Graph

# Paths between the same two nodes merge, so a row costs at most one pass over the graph. Up to so
# many steps for all rows, every path is counted.
_AFFORDABLE = 2_000_000_000
# Beyond that, so many paths of each kind for each edge. A mean degree of 10 makes 240.
_PATHS_AN_EDGE = 300
# A block's counts have about so many entries.
_ENTRIES = 1 << 20


def open_count(size: int, edges: int, directed: bool, sides: Any) -> int:
    """How many pairs could be edges, and are not."""
    if sides is not None:
        return int(sides.sum()) * int((~sides).sum()) - edges
    return size * (size - 1) // (2 - directed) - edges


def either_way(matrix: Any) -> Any:
    return matrix.maximum(matrix.T).tocsr()


class Paths:
    """The kinds of path of one graph. Each is a chain of sparse matrices, to be multiplied.

    A path counts for less the more edges its inner nodes have. The first kind is resource
    allocation: the sum of 1/degree over common neighbours, directions aside.
    """

    sides: np.ndarray | None = None

    def __init__(self, graph: Graph) -> None:
        self.sides = None if graph.sides is None else graph.sides.numpy()
        self.count, self.directed = len(graph.names), graph.directed
        self.forward = Neighbours(graph).matrix.sorted_indices().astype(float)
        forward, back, either = self.forward, self.forward.T.tocsr(), either_way(self.forward)
        is_small = self.count * (either.nnz + 20 * self.count) <= _AFFORDABLE
        budget = np.inf if is_small else _PATHS_AN_EDGE * max(len(graph.edges), 500_000)
        self.kinds = [
            _chain(either, None, either, budget),
            _chain(forward, back, forward, budget),
            _chain(either, None, either, budget, power=0),
        ]
        if graph.directed:
            steps = itertools.product([forward, back], repeat=2)
            self.kinds += [_chain(first, None, last, budget) for first, last in steps]
            self.kinds += [_chain(forward, forward, forward, budget), [back]]

    def may_join(self, u: np.ndarray, v: np.ndarray) -> Any:
        """Whether an edge can lead from `u` to `v`, which broadcast."""
        if self.sides is None:
            return True
        return self.sides[u] < self.sides[v] if self.directed else self.sides[u] != self.sides[v]

    def from_rows(self, rows: np.ndarray) -> list[Any]:
        """For each kind, the sparse matrix of the counts from `rows` to all nodes."""
        # By column, the entries come out sorted, and are then quick to look up.
        return [
            functools.reduce(operator.matmul, rest, first[rows]).tocsc()
            for first, *rest in self.kinds
        ]

    @functools.cached_property
    def blocks(self) -> list[np.ndarray]:
        """All the rows in order, in pieces whose counts are of bounded size."""
        paths = sum(_row_sums([step.sign() for step in kind]) for kind in self.kinds)
        bins = np.minimum(paths + 1, self.count).cumsum() // _ENTRIES
        return np.split(np.arange(self.count), np.flatnonzero(np.diff(bins)) + 1)

    def totals(self) -> list[float]:
        """For each kind, the sum of the counts of all pairs."""
        return [_row_sums(kind).sum() for kind in self.kinds]


def look_up(counts: list[Any], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Some entries of a block's counts, with a row for each kind."""
    if len(rows) == 0:
        return np.empty((len(counts), 0))
    return np.stack([np.ravel(matrix[rows, columns]) for matrix in counts])


def _chain(first: Any, middle: Any, last: Any, budget: float, power: float = 0.5) -> list[Any]:
    """The paths of a step of `first`, one of `middle` unless that is None, and one of `last`.

    An inner node or edge that carries c paths gives each the weight 1/c^power. So the busiest say
    least and cost most, and they are the ones left out when there are more paths than `budget`.
    """
    from scipy.sparse import eye_array

    inner = (eye_array(first.shape[0]) if middle is None else middle).tocoo(copy=True)
    carried = first.sum(0)[inner.row] * last.sum(1)[inner.col]
    loads, times = np.unique(carried, return_counts=True)
    busiest = loads[(loads * times).cumsum() <= budget].max(initial=0)
    inner.data = np.where((carried > 0) & (carried <= busiest), carried.clip(1) ** -power, 0)
    inner.eliminate_zeros()
    return [first, inner.tocsr(), last]


def _row_sums(chain: list[Any]) -> np.ndarray:
    return functools.reduce(lambda x, step: step @ x, chain[::-1], np.ones(chain[0].shape[0]))
