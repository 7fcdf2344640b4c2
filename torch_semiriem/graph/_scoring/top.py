"""The nodes that some nodes rank first, exactly and without all pairs in memory."""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_semiriem.graph._scoring.base import PointScorer, Scorer

# So many pairs are scored at a time, which keeps their temporaries in the cache.
_BLOCK = 1 << 19


def blocks(scorer: Scorer, table: Tensor, rows: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """A few of `rows` at a time, with their scores for all nodes."""
    # Lengths to all points are read by coordinate; this layout saves a copy for each block.
    keys = table.t().contiguous().t()
    for block in rows.split(max(1, _BLOCK // len(table))):
        yield block, scorer.scores(table[block], keys)


def best(scorer: Scorer, table: Tensor, numbers: np.ndarray, k: int) -> tuple[Tensor, Tensor]:
    """The `k` highest scores of each of the nodes `numbers` for other nodes, and those nodes.

    Of nodes that tie, the earlier comes first.
    """
    k, rows = min(k, len(table) - 1), torch.from_numpy(numbers)
    scores, nodes = rows.new_empty(len(rows), k, dtype=torch.float64), rows.new_empty(len(rows), k)
    is_left = torch.ones_like(rows, dtype=torch.bool)
    if isinstance(scorer, PointScorer) and len(rows) * len(table) > _BLOCK:
        with contextlib.suppress(ValueError):
            nodes, is_left = _by_products(*scorer.vectors(table), table, rows, k)
            scores = scorer.scores(table[rows, None], table[nodes])[:, 0]
    if is_left.any():
        found = [_highest(*block, k) for block in blocks(scorer, table, rows[is_left])]
        scores[is_left], nodes[is_left] = map(torch.cat, zip(*found, strict=True))
    return scores, nodes


def _by_products(
    queries: Tensor, keys: Tensor, table: Tensor, rows: Tensor, k: int
) -> tuple[Tensor, Tensor]:
    """The best nodes by a matrix product, and the rows whose order its rounding could upset."""
    sizes = queries[rows].norm(dim=1) * keys.norm(dim=1).max() + table.square().sum(1).max()
    rounding = 4 * keys.shape[1] * torch.finfo(keys.dtype).eps * sizes
    keys, found = keys.T.contiguous(), []
    for block in rows.split(max(1, _BLOCK // len(table))):
        found.append(_without_own(block, queries[block] @ keys).topk(k + 1))
    values, nodes = map(torch.cat, zip(*found, strict=True))
    return nodes[:, :k], ~(-values.diff() > rounding[:, None]).all(1)


def _highest(rows: Tensor, scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    values, nodes = _without_own(rows, scores).topk(k + 1)
    # Only a sort puts ties in order, and few rows have any.
    if (is_tied := (values.diff() == 0).any(1)).any():
        nodes[is_tied] = scores[is_tied].argsort(descending=True, stable=True)[:, : k + 1]
    return values[:, :k], nodes[:, :k]


def _without_own(rows: Tensor, scores: Tensor) -> Tensor:
    return scores.scatter_(1, rows[:, None], -torch.inf)
