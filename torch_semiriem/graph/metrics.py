"""How well an embedding ranks the edges of a graph."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torch_semiriem import _arguments
from torch_semiriem.graph._learning.neighbours import Neighbours
from torch_semiriem.graph._scoring import top
from torch_semiriem.graph._scoring.ranker import Ranker
from torch_semiriem.graph.data import Graph, as_graph

# A quick look scores about so many pairs, but no fewer nodes than this.
_QUICK_PAIRS, _FEWEST_SAMPLED = 100_000_000, 500


@dataclasses.dataclass(frozen=True)
class Scores:
    """Each node ranks all others. An edge's rank is 1 plus the non-neighbours that are no later.

    So a tie counts against the embedding. An undirected edge counts from both ends, nodes without
    an edge do not rank, and weights are ignored.

    Attributes:
        map: The mean, over nodes, of the average precision of their neighbours.
        mean_rank: The mean, over edges, of the rank.
        mrr: The mean, over edges, of the rank's reciprocal.
        recall_at_1: The share of nodes that rank a neighbour first.
        auc: The mean, over edges, of the share of non-neighbours that rank later.
        precision: Of the k best pairs in the whole graph, the share that are edges, where k is the
            number of edges to find. It asks that the scores of different nodes be comparable.
    """

    map: float
    mean_rank: float
    mrr: float
    recall_at_1: float
    auc: float
    precision: float = math.nan

    def __str__(self) -> str:
        return (
            f"MAP {self.map:.4f}, mean rank {self.mean_rank:.3f}, MRR {self.mrr:.4f}, "
            f"recall at 1 {self.recall_at_1:.4f}, AUC {self.auc:.4f}"
        ) + ("" if math.isnan(self.precision) else f", precision {self.precision:.4f}")


def evaluate(
    embedding: Ranker,
    graph: Any,
    *,
    known: Any = None,
    sample: int | None = None,
    progress: bool = False,
) -> Scores:
    """Score how each node ranks its neighbours in `graph` among all nodes of the embedding.

    Nodes are matched by name, and scores are computed in float64. Memory is linear in the number
    of nodes, and time is that number times the number of nodes that rank. Under a causal order a
    pair that a path joins is not a negative, as in training, unless `known` is given.

    Args:
        embedding: An `Embedding` or a `LinkModel`, which has each node of the graphs.
        graph: The edges to find: anything that `as_graph` takes. Pairs, an `edge_index` and
            a matrix take the direction that the embedding was trained with.
        known: Edges to leave out of the ranking, such as those that were trained on. Those of a
            `LinkModel`'s own graph always are, and so are pairs on one side of a bipartite graph.
        sample: Let only this many nodes rank, always the same ones.
        progress: Report on standard error.

    Example:
        >>> points = torch.tensor([[0.0], [1.0], [3.0]])
        >>> line = sr.graph.Embedding("abc", points, sr.Minkowski(0, 1))
        >>> sr.graph.evaluate(line, [("a", "b"), ("b", "c")]).map
        1.0
    """
    from tqdm import tqdm

    if not isinstance(embedding, Ranker):
        raise TypeError(f"expected an Embedding or a LinkModel, got {type(embedding).__name__}")
    graph = embedding._as_graph(graph)
    wanted, barred = Neighbours.of(embedding._renumbered(graph)), None
    if known is not None:
        barred = Neighbours.of(embedding._renumbered(as_graph(known, directed=graph.directed)))
    rows, idle, idle_weight = _chosen_rows(wanted, sample)
    best = _BestPairs(int(wanted.degrees[rows].sum()))
    nodes = edges = 0
    sums = np.zeros(5)
    lines = _lines(embedding, graph.directed, np.append(rows, idle), wanted, barred)
    bar = tqdm(lines, "scoring", len(rows) + len(idle), disable=not progress, leave=False)
    for number, (own, false) in enumerate(bar):
        best.add(own, false, 1.0 if number < len(rows) else idle_weight)
        if len(own):
            ahead = np.sort(false[false <= own[-1]]).searchsorted(own, "right")
            found, others = np.arange(1, len(own) + 1), int(np.count_nonzero(false == false)) or 1
            ranks, later = 1 + ahead, 1 - ahead / others
            precision = (found / (found + ahead)).mean()
            sums += precision, ranks.sum(), (1 / ranks).sum(), ahead[0] == 0, later.sum()
            nodes, edges = nodes + 1, edges + len(own)
    if not nodes:
        raise ValueError("there is no edge to rank: the graph has none, or all are known")
    return Scores(*[*(sums / [nodes, edges, edges, nodes, edges]).tolist(), best.precision()])


def quick_sample(graph: Graph) -> int | None:
    """The `sample` that takes seconds to score; None if all nodes do."""
    sample = max(_FEWEST_SAMPLED, _QUICK_PAIRS // len(graph.names))
    return sample if sample < len(graph.names) else None


def _chosen_rows(wanted: Neighbours, sample: int | None) -> tuple[np.ndarray, np.ndarray, float]:
    """The nodes that rank; some of the idle ones; and how many of those each stands for.

    An idle node has no edge to find, but its false pairs count against the precision.
    """
    random = np.random.default_rng(0)
    rows, idle = np.flatnonzero(wanted.degrees), np.flatnonzero(wanted.degrees == 0)
    due = float(len(idle))
    if sample is not None and _arguments.integer("sample", sample, at_least=1) < len(rows):
        rows, due = random.permutation(rows)[:sample], due * sample / len(rows)
    affordable = max(len(rows), _QUICK_PAIRS // max(wanted.count, 1))
    idle = random.permutation(idle)[: min(int(due), affordable)]
    return rows, idle, due / max(len(idle), 1)


def _lines(
    ranker: Ranker, directed: bool, rows: np.ndarray, wanted: Neighbours, barred: Neighbours | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each row, minus the scores of its edges, in order, and of all nodes: NaN if not false."""
    scorer, count = ranker._scorer_on(directed), wanted.count
    implied = scorer.implied(wanted) if barred is None else np.empty(0, np.int64)
    starts = implied.searchsorted(np.arange(count + 1) * count)
    for block, scores in top.blocks(scorer, ranker._table, torch.from_numpy(rows)):
        if scores.isnan().any():
            raise ValueError(f"cannot rank {ranker}: its scores overflow. Scale its points down")
        for node, line in zip(block.tolist(), (-scores).numpy(), strict=True):
            # NaN is neither early nor late, and so takes an entry out of the ranking.
            line[ranker._closed(node)] = np.nan
            if barred is not None:
                line[barred[node]] = np.nan
            own = line[wanted[node]]
            line[implied[starts[node] : starts[node + 1]] % count] = np.nan
            line[node] = line[wanted[node]] = np.nan
            yield np.sort(own[~np.isnan(own)]), line


class _BestPairs:
    """The edges, and those false pairs that could be among the `most` earliest of all pairs."""

    def __init__(self, most: int) -> None:
        self.most, self.limit, self.held = most, np.inf, 0
        self.true: list[np.ndarray] = []
        self.false: list[np.ndarray] = []

    def add(self, own: np.ndarray, line: np.ndarray, weight: float) -> None:
        early = line[line < self.limit]
        self.true.append(own)
        self.false.append(np.stack([early, np.full(len(early), weight)], 1))
        self.held += len(early)
        if self.held > 2 * self.most > 0:
            self.false = [self._earliest()]
            self.limit, self.held = self.false[0][-1, 0], self.most

    def precision(self) -> float:
        true, (false, weights) = np.sort(np.concatenate(self.true)), self._earliest().T
        ahead = np.append(0, weights.cumsum())[false.searchsorted(true, "right")]
        return float(np.mean(np.arange(1, len(true) + 1) + ahead <= len(true)))

    def _earliest(self) -> np.ndarray:
        false = np.concatenate(self.false)
        return false[false[:, 0].argsort(kind="stable")[: self.most]]
