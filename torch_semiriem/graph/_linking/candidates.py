"""Which pairs to look at, out of too many: those to learn from, and those that may be the best."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from torch_semiriem.graph._linking.classifier import SHARE, Examples, joined
from torch_semiriem.graph._linking.counts import Paths, either_way, look_up
from torch_semiriem.graph._linking.features import Features

# So many other pairs are drawn for each hidden edge, and no more than so many in all.
_OTHERS_AN_EDGE, _MOST_OTHERS = 40, 400_000
# Each node offers so many of its nearest points. They may be this much further than the true ones.
_NEAREST, _SLACK = 16, 2.0

# Logits, and the two ends of their pairs.
Scored = tuple[np.ndarray, np.ndarray, np.ndarray]


def draw_examples(features: Features, hidden: Any, random: np.random.Generator) -> Examples:
    """All the edges of the matrix `hidden`, and a draw of the other pairs that are not edges.

    Half are drawn uniformly, and half in proportion to their counts of paths of two and three.
    """
    paths, parts = features.paths, []
    # Of an undirected graph, the half below the diagonal is drawn too, and dropped.
    wanted = min(_OTHERS_AN_EDGE * SHARE * paths.forward.nnz, _MOST_OTHERS * (2 - paths.directed))
    uniform = wanted / 2 / paths.count**2
    by_count = np.array([wanted / 4 / (total or 1) for total in paths.totals()[:2]])
    for rows in paths.blocks:
        counts, size = paths.from_rows(rows), len(rows) * paths.count
        true = _numbers(hidden[rows])
        drawn = [true, random.integers(size, size=random.poisson(uniform * size))]
        for rate, matrix in zip(by_count, counts, strict=False):
            is_drawn = random.standard_exponential(matrix.nnz) < rate * matrix.data
            drawn.append(_numbers(matrix)[is_drawn])
        places, v = np.divmod(np.unique(np.concatenate(drawn)), paths.count)
        places, v = open_pairs(paths, rows, places, v)
        found = look_up(counts, places, v)
        log_rates = np.log(-np.expm1(-uniform - by_count @ found[:2]))
        is_hidden = np.isin(places * paths.count + v, true)
        labels = map(torch.from_numpy, (is_hidden, log_rates))
        parts.append(Examples(features(rows[places], v, found), *labels))
    return joined(parts)


def open_pairs(
    paths: Paths, rows: np.ndarray, places: np.ndarray, v: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the pairs `(rows[places], v)`, those that could be new edges, each in one order only."""
    is_open = rows[places] != v if paths.directed else rows[places] < v
    is_open &= paths.may_join(rows[places], v)
    places, v = places[is_open], v[is_open]
    is_open = look_up([paths.forward[rows].tocsc()], places, v)[0] == 0
    return places[is_open], v[is_open]


def near_pairs(features: Features) -> Iterator[tuple[np.ndarray, ...]]:
    """The open pairs that a path or the geometry puts close: rows, both ends, and their counts."""
    paths = features.paths
    nearest = [_nearest_points(features)] if features.embeddings else []
    for rows in paths.blocks:
        counts = paths.from_rows(rows)
        near = sum([*counts[1:], *(matrix[rows] for matrix in nearest)], counts[0]).tocoo()
        places, v = open_pairs(paths, rows, near.row, near.col)
        yield rows, rows[places], v, look_up(counts, places, v)


def best(blocks: Iterable[Scored], k: int) -> Scored:
    """The `k` highest logits and their pairs, in order. Of equals, the earlier comes first."""
    kept: Any = np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64)
    for block in blocks:
        is_better = block[0] > (kept[0][-1] if 0 < k == len(kept[0]) else -np.inf)
        merged = [np.append(old, new[is_better]) for old, new in zip(kept, block, strict=True)]
        order = np.argsort(-merged[0], kind="stable")[:k]
        kept = tuple(column[order] for column in merged)
    return kept


def _nearest_points(features: Features) -> Any:
    """A sparse matrix that joins each node to those near it in the hyperbolic embedding."""
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    paths, points = features.paths, features.embeddings[0].points.numpy()
    ball = points[:, 1:] / (1 + points[:, :1])
    sources, targets = (np.flatnonzero(paths.forward.sum(axis)) for axis in (1, 0))
    ranks = list(range(1, min(_NEAREST, len(targets)) + 1))
    found = KDTree(ball[-paths.count :][targets]).query(ball[sources], ranks, eps=_SLACK)[1]
    pairs = sources.repeat(len(ranks)), targets[found.ravel()]
    matrix = csr_array((np.ones(found.size), pairs), paths.forward.shape)
    return matrix if paths.directed else either_way(matrix)


def _numbers(matrix: Any) -> np.ndarray:
    entries = matrix.tocoo()
    return entries.row.astype(np.int64) * matrix.shape[1] + entries.col
