"""Scoring by the graph itself, where a node is its number: the link model, and the plain index."""

import contextlib
import functools
import math
import operator
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_semiriem.graph._learning.loop import plain_autograd
from torch_semiriem.graph._learning.neighbours import Neighbours
from torch_semiriem.graph._linking.classifier import SHARE, Classifier, Examples
from torch_semiriem.graph._linking.counts import either_way
from torch_semiriem.graph._linking.features import Features
from torch_semiriem.graph._scoring.base import Scorer
from torch_semiriem.graph._scoring.ranker import Ranker
from torch_semiriem.graph.data import Graph

# The logit of a known edge: its chance is exactly 1, and it is still a number to rank by.
_CERTAIN = 1e6
# Real graphs need about −0.3. One that needs more than this is not missing edges at random.
_MOST_SHIFT = 1.0
# So many pairs are scored at a time, which keeps their features in the cache.
_PIECE = 1 << 15


@contextlib.contextmanager
def plain_torch() -> Iterator[None]:
    """The CPU, full precision and autograd, whatever mode the caller is in."""
    cpu = torch.device("cpu")
    # A device's context slows each of torch's calls.
    on_cpu = contextlib.nullcontext() if torch.empty(0).is_cpu else cpu
    with plain_autograd(cpu), on_cpu:
        yield


class GraphRanker(Ranker):
    """The nodes of a graph, for a scorer that knows them by their numbers."""

    def __init__(self, graph: Graph, scorer: Scorer) -> None:
        self.names, self.directed, self.labels = list(graph.names), graph.directed, graph.labels
        self.sides, self._by_number = graph.sides, scorer

    @property
    def _scorer(self) -> Scorer:
        return self._by_number

    @property
    def _table(self) -> Tensor:
        return torch.arange(len(self.names), device="cpu")


class LinkScorer(Scorer):
    """The logit of a pair's being an edge: a weighted mean of those of some classifiers."""

    def __init__(self, features: Features, votes: list[tuple[float, Classifier]]) -> None:
        self.features, self.votes, self.shift = features, votes, 0.0

    def scores(self, queries: Tensor, keys: Tensor) -> Tensor:
        paths, rows = self.features.paths, queries.numpy()
        counts = np.stack([matrix.toarray("C") for matrix in paths.from_rows(rows)])
        logits = self.logits(rows[:, None], np.arange(paths.count)[None], counts)
        logits[paths.forward[rows].nonzero()] = _CERTAIN
        return torch.from_numpy(logits[:, keys.numpy()])

    def logits(self, u: np.ndarray, v: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Those of open pairs, given their counts: a list of pairs, or a column u by a row v."""
        found, width = np.empty(counts.shape[1:]), max(_PIECE // math.prod(counts.shape[1:-1]), 1)
        with plain_torch():
            for start in range(0, counts.shape[-1], width):
                piece = np.s_[..., start : start + width]
                features = self.features(u[piece] if u.ndim == 1 else u, v[piece], counts[piece])
                found[piece] = self._classify(features).numpy()
        return np.where(self.features.paths.may_join(u, v), found, -np.inf)

    def calibrate(self, open_pairs: Examples, edges: int) -> None:
        """Shift the logits until the chances of a graph's open pairs add up to what it lacks.

        The whole graph has more paths than those that were learnt from, which flatters each pair.
        """
        from scipy.optimize import minimize_scalar

        logits, stands_for = self._classify(open_pairs.features), (-open_pairs.log_rates).exp()

        def error(shift: float) -> float:
            expected = ((logits + shift).sigmoid() * stands_for).sum().item()
            return abs(expected - edges * SHARE / (1 - SHARE))

        self.shift += float(minimize_scalar(error, bounds=(-_MOST_SHIFT, _MOST_SHIFT)).x)

    def _classify(self, features: Tensor) -> Tensor:
        logits = [weight * classifier(features) for weight, classifier in self.votes]
        return torch.stack(logits).sum(0) + self.shift


class IndexScorer(Scorer):
    """The plain index, directions aside: resource allocation, or in a bipartite graph, where the
    ends of an edge have no common neighbour, the paths of three over their inner degrees' roots.
    """

    def __init__(self, graph: Graph) -> None:
        either = either_way(Neighbours(graph).matrix.astype(float))
        degrees = either.sum(1).clip(1)
        self.steps = [(either / degrees).tocsr(), either]
        if graph.sides is not None:
            self.steps[:1] = [(either / degrees**0.5).tocsr()] * 2
        self.lots = np.random.default_rng(0).random(len(graph.names))

    def scores(self, queries: Tensor, keys: Tensor) -> Tensor:
        rows, columns = queries.numpy(), keys.numpy()
        first, *others = self.steps
        index = functools.reduce(operator.matmul, others, first[rows]).toarray()[:, columns]
        # Most pairs score 0, and `evaluate` would count each such tie against the index.
        lots = self.lots[rows, None] + self.lots[columns]
        return torch.from_numpy(index + 1e-12 * (lots - (lots >= 1)))
