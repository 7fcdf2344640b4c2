"""Link prediction."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem.graph._linking import candidates, fitting
from torch_semiriem.graph._linking.counts import look_up, open_count
from torch_semiriem.graph._linking.features import SPACES
from torch_semiriem.graph._scoring import top
from torch_semiriem.graph._scoring.links import GraphRanker, IndexScorer, LinkScorer, plain_torch
from torch_semiriem.graph.data import Graph, as_graph

# `top` scores every pair of a graph of up to so many nodes, and lists no more pairs than this.
_MOST_EXHAUSTED, _MOST_LISTED = 5000, 5_000_000


def listed(k: int, open_pairs: int) -> int:
    """How many pairs `top(k)` lists, if memory allows."""
    if (k := min(k, open_pairs)) > _MOST_LISTED:
        raise ValueError(
            f"a list of {k:,} pairs would fill the memory: ask for at most {_MOST_LISTED:,}, or "
            "for those of one node at a time"
        )
    return k


class ResourceAllocation(GraphRanker):
    """The plain index of a graph, for `evaluate`. It breaks ties at random."""

    def __init__(self, graph: Any) -> None:
        graph = as_graph(graph)
        super().__init__(graph, IndexScorer(graph))


class LinkModel(GraphRanker):
    """Link prediction from counts of short paths and from two embeddings.

    Make one with `fit`. It can be pickled, and passed to `evaluate`. Its probabilities assume that
    about a tenth of all edges are missing, at random.

    Attributes:
        names: The names of the graph's nodes.
        directed: Whether the graph was.
        check: The `Scores` of the `model` and of the baseline, `resource_allocation`, on so many
            `edges` that it hid from itself, and whether it `fell_back` on that baseline.

    Example:
        >>> teams = [(u, v) for u in range(24) for v in range(u) if u // 6 == v // 6]
        >>> model = sr.graph.LinkModel.fit(teams[1:], geometry=False)
        >>> *pair, probability = model.top(1)[0]
        >>> sorted(pair)
        [0, 1]
    """

    _by_number: LinkScorer

    def __init__(self, graph: Graph, scorer: LinkScorer, check: fitting.LinkCheck) -> None:
        super().__init__(graph, scorer)
        self.check = check

    def __repr__(self) -> str:
        return f"<LinkModel of {len(self.names):,} nodes>"

    @classmethod
    def fit(
        cls, graph: Any, *, seed: int = 0, progress: bool = False, geometry: bool = True
    ) -> Self:
        """Train for link prediction, by hiding a tenth of the edges several times.

        Args:
            graph: Anything that `as_graph` takes. Weights are ignored.
            seed: The same seed gives the same model. torch's own generator is not used.
            progress: Report on standard error.
            geometry: Whether to embed the graph. Without, the fit is faster, and pairs that are
                more than three steps apart are ordered by their degrees alone.

        Raises:
            ValueError: If the graph has fewer than 20 edges, or lacks none.
        """
        graph, seed = as_graph(graph), _arguments.integer("seed", seed)
        _arguments.choice("geometry", geometry, (False, True))
        with plain_torch():
            return cls(graph, *fitting.fit(graph, SPACES if geometry else (), seed, progress))

    def score(self, pairs: Iterable[Any]) -> Tensor:
        """The probability of each pair of names, in float64: 1 for a known edge, 0 for a self-loop.

        Raises:
            KeyError: If no node has one of the names.
        """
        ends = np.array([self._ends(pair) for pair in pairs], np.int64).reshape(-1, 2)
        u, v = ends.T if self.directed else np.sort(ends).T
        paths, logits = self._by_number.features.paths, np.empty(len(u))
        order, starts = u.argsort(), [rows[0] for rows in paths.blocks]
        for chosen in filter(len, np.split(order, u[order].searchsorted(starts))):
            rows, places = np.unique(u[chosen], return_inverse=True)
            counts = look_up([*paths.from_rows(rows), paths.forward[rows]], places, v[chosen])
            found = self._by_number.logits(u[chosen], v[chosen], counts[:-1])
            logits[chosen] = np.where(counts[-1], np.inf, found)
        return torch.from_numpy(np.where(u == v, -np.inf, logits)).sigmoid()

    def top(
        self, k: int = 10, *, node: Any = None, progress: bool = False
    ) -> list[tuple[Any, Any, float]]:
        """Up to `k` of the likeliest new links as `(u, v, probability)`, best first.

        Above 5,000 nodes and without `node`, it looks only among the pairs within three steps and
        each node's nearest points, unless those are fewer than `k`.

        Args:
            k: How many to list.
            node: List only the edges from this node.
            progress: Report on standard error.

        Raises:
            KeyError: If `node` is not a node's name.
            ValueError: If the list would have more than five million pairs.
        """
        k, features = _arguments.integer("k", k), self._by_number.features
        if node is not None:
            row = self._row(node)
            line = self._scorer.scores(self._table[row : row + 1], self._table)[0].numpy()
            v = np.setdiff1d(np.arange(len(line)), [row, *features.paths.forward[[row]].indices])
            best = candidates.best([(line[v], np.full(len(v), row), v)], k)
        else:
            count, edges = len(self.names), features.paths.forward.nnz // (2 - self.directed)
            k = listed(k, open_count(count, edges, self.directed, self.sides))
            best = candidates.best(self._scored(count <= _MOST_EXHAUSTED, progress), k)
            if len(best[0]) < k:
                best = candidates.best(self._scored(True, progress), k)
        chances = torch.from_numpy(best[0]).sigmoid().tolist()
        ends = np.stack(best[1:])
        if self.sides is not None:
            ends = np.where(self.sides.numpy()[ends[0]], ends[::-1], ends)
        pairs = zip(*ends.tolist(), chances, strict=True)
        return [(self.names[u], self.names[v], chance) for u, v, chance in pairs]

    def _closed(self, node: int) -> np.ndarray:
        known = self._by_number.features.paths.forward
        own = known.indices[known.indptr[node] : known.indptr[node + 1]]
        return np.append(super()._closed(node), own)

    def _scored(self, every_pair: bool, progress: bool) -> Iterator[candidates.Scored]:
        """The pairs that could be new edges, a block at a time."""
        from tqdm import tqdm

        scorer, paths = self._by_number, self._by_number.features.paths
        with tqdm(None, "scoring pairs", paths.count, disable=not progress, leave=False) as bar:
            if every_pair:
                for block, logits in top.blocks(scorer, self._table, self._table):
                    rows, everything = block.numpy(), np.indices(logits.shape).reshape(2, -1)
                    places, v = candidates.open_pairs(paths, rows, *everything)
                    yield logits.numpy()[places, v], rows[places], v
                    bar.update(len(rows))
                return
            for rows, u, v, counts in candidates.near_pairs(scorer.features):
                yield scorer.logits(u, v, counts), u, v
                bar.update(len(rows))

    def _ends(self, pair: Any) -> list[int]:
        ends = pair.tolist() if isinstance(pair, Tensor | np.ndarray) else pair
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise TypeError(f"expected a list of pairs of names (u, v), but it holds {pair!r:.80}")
        return [self._row(name) for name in ends]
