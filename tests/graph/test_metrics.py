"""The scores, against sorting."""

import networkx as nx
import numpy as np
import pytest
import torch

import torch_semiriem as sr
from tests.catalogue import points
from torch_semiriem.graph import metrics


def by_sorting(lateness, wanted, known):
    precisions, ranks, firsts, shares = [], [], [], []
    for node in wanted:
        others = set(range(len(lateness))) - {node} - set(known[node])
        if own := set(wanted[node]) & others:
            order = sorted(others, key=lambda other: (lateness[node][other], other in own))
            places = [place for place, other in enumerate(order, 1) if other in own]
            precisions.append(np.mean([k / place for k, place in enumerate(places, 1)]))
            ranks += [place - before for before, place in enumerate(places)]
            firsts.append(order[0] in own)
            shares += [len(set(order[place:]) - own) / len(others - own) for place in places]
    reciprocals = 1 / np.array(ranks)
    return list(map(np.mean, (precisions, ranks, reciprocals, firsts, shares)))


@pytest.mark.parametrize("distinct", [1, 5, 1000])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("space", [sr.Minkowski(1, 2), sr.AntiDeSitter(3)], ids=repr)
def test_scores_as_sorting_does_with_ties_against(space, directed, distinct, monkeypatch):
    monkeypatch.setattr(metrics, "_BLOCK", 7 * 30)
    wanted, known = (nx.gnm_random_graph(30, 50, seed, directed) for seed in (0, 1))
    x = points(space, distinct, std=1.0)[torch.randint(distinct, (30,))]
    is_ordered = directed and isinstance(space, sr.Minkowski)
    lateness = -space.precedence(x[:, None], x) if is_ordered else space.interval(x[:, None], x)
    # Nodes are matched by name.
    order = torch.randperm(30)
    embedding = sr.graph.Embedding(order.tolist(), x[order], space)
    for barred in known, None:
        found = vars(sr.graph.evaluate(embedding, wanted, known=barred)).values()
        expected = by_sorting(lateness.tolist(), wanted, barred or nx.empty_graph(30))
        assert list(found) == pytest.approx(expected)


def test_a_sample_is_always_the_same_and_ranks_among_all_nodes():
    graph = nx.cycle_graph(50)
    collapsed = sr.graph.Embedding(range(50), torch.zeros(50, 2), sr.Minkowski(0, 2))
    assert sr.graph.evaluate(collapsed, graph, sample=3).mean_rank == 48
    spread = sr.graph.Embedding(range(50), torch.randn(50, 2), sr.Minkowski(0, 2))
    scores = [sr.graph.evaluate(spread, graph, sample=size) for size in (5, 5, None)]
    assert scores[0] == scores[1] != scores[2]


def test_bad_input_is_named():
    embedding = sr.graph.Embedding(["a", "b", "c"], torch.eye(3), sr.Minkowski(0, 3))
    with pytest.raises(ValueError, match="no node is named 'd'"):
        sr.graph.evaluate(embedding, [("a", "d")])
    with pytest.raises(ValueError, match="no edge to rank"):
        sr.graph.evaluate(embedding, [("a", "b")], known=[("b", "a")])
    embedding.points[2, 0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        sr.graph.evaluate(embedding, [("a", "b")], sample=1)
