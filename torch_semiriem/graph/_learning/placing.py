"""New nodes among frozen ones: the same loss and loop, from several starts."""

import contextlib
import functools

import numpy as np
import torch
from torch import Tensor

from torch_semiriem.graph import _spaces
from torch_semiriem.graph._learning import loop
from torch_semiriem.graph._learning.model import Model
from torch_semiriem.graph._learning.negatives import RIVALS, NodeSampler
from torch_semiriem.graph._learning.neighbours import Neighbours
from torch_semiriem.graph._learning.processes import Processes
from torch_semiriem.graph._learning.schedule import recipe_for
from torch_semiriem.graph._scoring import top
from torch_semiriem.graph._scoring.base import PointScorer
from torch_semiriem.graph.data import Graph, as_graph

_STARTS, _EPOCHS = 3, 100
# Where negatives are drawn, every so many epochs the rivals are sought among so many nearest nodes.
_SEARCH_EVERY, _SEARCHED = 10, 100
# Nodes with the same neighbours must start apart, by so much in the scale of steps.
_NOISE = 0.05


def anchors(graph: Graph, old: int) -> np.ndarray:
    """For each node after the first `old`, one of those with the shortest path to it, or < 0."""
    from scipy.sparse.csgraph import dijkstra

    options = {"unweighted": True, "min_only": True, "return_predecessors": True}
    return dijkstra(Neighbours(graph).walk, indices=np.arange(old), **options)[2][old:]


def new_points(
    scorer: PointScorer,
    old: Tensor,
    graph: Graph,
    anchors: np.ndarray,
    trained: dict[str, float],
    seed: int,
    progress: bool,
) -> Tensor:
    """Points for the nodes of `graph` after those of `old`. Each must have an anchor.

    `trained` holds the `sharpness` and the `time_decay` of the old points, if they are known.
    """
    ties = Neighbours(as_graph(graph, directed=False), len(old))
    lists = Neighbours(graph, len(old)) if scorer.has_direction else ties
    sharpness = int(trained.get("sharpness", scorer.sharpness))
    loss = scorer.loss(lists, sharpness)
    recipe = recipe_for(loss, sharpness, trained.get("time_decay", 0.0), seed, _EPOCHS)
    starts = _starts(scorer, old, ties, anchors, np.random.default_rng(seed))
    wide = torch.promote_types(old.dtype, torch.float32)
    tries, merits = [], []
    with loop.plain_autograd(old.device):
        for number, start in enumerate(starts, 1):
            model = Model(
                scorer.space, loss, recipe, torch.cat([old.to(wide), start.to(old.device, wide)])
            )
            label = f"placing, try {number} of {_STARTS}"
            loop.run(functools.partial(_advance, model, scorer), range(_EPOCHS), label, progress)
            tries.append(model.points.detach().as_subclass(Tensor))
            merits.append(_merits(scorer, model.table().detach().cpu().double(), lists))
    return torch.stack(tries)[np.argmax(merits, 0), np.arange(len(tries[0]))].to(old)


def _advance(model: Model, scorer: PointScorer) -> float:
    sampler = model.loss.sampler
    # Frozen nodes meet no rivals to pass on, so drawing alone would seldom find a new node's own.
    if isinstance(sampler, NodeSampler) and sampler.is_drawn and model.epoch % _SEARCH_EVERY == 0:
        table, rows = model.table().detach().cpu().double(), np.flatnonzero(sampler.ranks)
        nearest = top.best(scorer, table, rows, _SEARCHED)[1].numpy()
        for row, nodes in zip(rows.tolist(), nearest, strict=True):
            others = nodes[~np.isin(nodes, sampler.graph[row])][:RIVALS]
            model.rivals[row, : len(others)] = others
    return model.advance(Processes(False, model.points.device))


def _starts(
    scorer: PointScorer,
    old: Tensor,
    ties: Neighbours,
    anchors: np.ndarray,
    random: np.random.Generator,
) -> Tensor:
    """Beside some of each new node's old neighbours, and their centroid; or else its anchor."""
    near = [ties[node][ties[node] < len(old)] for node in range(len(old), ties.count)]
    near = [
        random.permutation(own) if len(own) else np.array([one])
        for own, one in zip(near, anchors, strict=True)
    ]
    space, table = scorer.space, old.cpu().double()
    points = table[np.array([np.resize(own, _STARTS) for own in near], np.int64).T]
    members, counts = table[np.concatenate(near)], torch.tensor([*map(len, near)], device="cpu")
    # A quotient has no centroid, and keeps a neighbour in its place.
    with contextlib.suppress(NotImplementedError):
        points[-1] = space._centroid(
            members, lambda rows: torch.segment_reduce(rows, "mean", lengths=counts), once=True
        )
    noise = space.proju(points, torch.from_numpy(random.standard_normal(points.shape)))
    length = _NOISE * _spaces.scales(space).step
    return space.retr(points, length * torch.nn.functional.normalize(noise, dim=-1))


def _merits(scorer: PointScorer, table: Tensor, graph: Neighbours) -> np.ndarray:
    """For each new node, the sum over its edges of the precision at which it ranks them."""
    merits = np.zeros(graph.count)
    sources = graph.matrix.T.tocsr()
    new = torch.arange(graph.frozen, graph.count, device="cpu")
    for rows, scores in top.blocks(scorer, table, new):
        sides = [(scores, graph.matrix)]
        if scorer.has_direction:
            sides.append((scorer.scores(table, table[rows]).T, sources))
        for block, matrix in sides:
            for node, line in zip(rows.tolist(), block.numpy(), strict=True):
                line[node] = -np.inf
                own = np.sort(-line[matrix.indices[matrix.indptr[node] : matrix.indptr[node + 1]]])
                early = np.sort(-line[-line <= own.max(initial=-np.inf)])
                places = early.searchsorted(own, "right")
                merits[node] += (np.arange(1, len(own) + 1) / places).sum()
    return merits[graph.frozen :]
