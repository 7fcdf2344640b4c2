"""The scores, against sorting."""

import networkx as nx
import numpy as np
import pytest
import torch

import torch_semiriem as sr
from tests.catalogue import points
from torch_semiriem.graph import metrics
from torch_semiriem.graph._scoring import top


def by_sorting(lateness, wanted, known):
    precisions, ranks, firsts, shares, pairs = [], [], [], [], []
    for node in wanted:
        others = set(range(len(lateness))) - {node} - set(known[node])
        pairs += [(lateness[node][other], other in wanted[node]) for other in others]
        if own := set(wanted[node]) & others:
            order = sorted(others, key=lambda other: (lateness[node][other], other in own))
            places = [place for place, other in enumerate(order, 1) if other in own]
            precisions.append(np.mean([k / place for k, place in enumerate(places, 1)]))
            ranks += [place - before for before, place in enumerate(places)]
            firsts.append(order[0] in own)
            shares += [len(set(order[place:]) - own) / len(others - own) for place in places]
    reciprocals = 1 / np.array(ranks)
    best = [is_edge for _, is_edge in sorted(pairs)[: len(ranks)]]
    return list(map(np.mean, (precisions, ranks, reciprocals, firsts, shares, best)))


@pytest.mark.parametrize("distinct", [1, 5, 1000])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("space", [sr.Minkowski(1, 2), sr.AntiDeSitter(3)], ids=repr)
def test_scores_as_sorting_does_with_ties_against(space, directed, distinct, monkeypatch):
    monkeypatch.setattr(top, "_BLOCK", 7 * 30)
    wanted, known = (nx.gnm_random_graph(30, 50, seed, directed) for seed in (0, 1))
    x = points(space, distinct, std=1.0)[torch.randint(distinct, (30,))]
    is_ordered = directed and isinstance(space, sr.Minkowski)
    lateness = -space.precedence(x[:, None], x) if is_ordered else space.interval(x[:, None], x)
    assert not (is_ordered and nx.is_directed_acyclic_graph(wanted))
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


def test_points_off_the_space_are_refused_and_not_dropped():
    x = points(sr.Hyperbolic(2), 5)
    assert sr.graph.Embedding(range(5), x.float().double(), sr.Hyperbolic(2)).nearest(0)
    x[3, 0] = 0.5
    embedding = sr.graph.Embedding(range(5), x, sr.Hyperbolic(2))
    for use in (
        lambda: sr.graph.evaluate(embedding, nx.path_graph(5)),
        lambda: embedding.nearest(0),
        lambda: embedding.place([(0, 5)]),
        embedding.top,
        embedding.vectors,
    ):
        with pytest.raises(ValueError, match="misses the manifold"):
            use()


def perfect_order(count):
    x = torch.stack([torch.arange(count), torch.zeros(count)], 1)
    return sr.graph.Embedding(range(count), x, sr.Minkowski(1, 1), directed=True)


def test_a_pair_that_a_path_joins_is_not_false_under_an_order():
    scores = sr.graph.evaluate(perfect_order(30), nx.path_graph(30, nx.DiGraph))
    assert (scores.map, scores.auc, scores.precision) == (1, 1, 1)


def test_the_paths_of_known_edges_do_not_single_out_a_held_out_one():
    known = nx.path_graph(30, nx.DiGraph)
    assert sr.graph.evaluate(perfect_order(30), [(0, 2)], known=known).mean_rank == 28


def test_pairs_take_the_direction_of_the_embedding():
    embedding, pairs = perfect_order(10), [(node, node + 1) for node in range(9)]
    assert sr.graph.evaluate(embedding, pairs).auc == 1
    assert sr.graph.evaluate(embedding, [pair[::-1] for pair in pairs]).precision == 0
    with pytest.warns(UserWarning, match="counts both ways"):
        sr.graph.evaluate(embedding, sr.graph.as_graph(pairs))


@pytest.mark.parametrize("view", [lambda edges: edges, torch.Tensor.numpy])
def test_edges_that_are_edited_in_place_get_their_own_score(view):
    line = sr.graph.Embedding(range(20), torch.arange(20.0)[:, None], sr.Minkowski(0, 1))
    graph = sr.graph.as_graph(nx.path_graph(20))
    assert sr.graph.evaluate(line, graph).map == 1
    view(graph.edges)[:, 1] = (view(graph.edges)[:, 0] + 7) % 20
    fresh = sr.graph.evaluate(line, graph.edges.tolist())
    assert sr.graph.evaluate(line, graph) == fresh
    assert fresh.map < 0.2


@pytest.mark.parametrize("options", [{"sample": 60}, {}])
def test_a_precision_from_some_of_the_nodes_is_near_that_from_all(options, monkeypatch):
    x = torch.rand(1500, 2, dtype=torch.float64)
    embedding = sr.graph.Embedding(range(1500), x, sr.Minkowski(0, 2))
    close = torch.cdist(x, x).where(torch.ones(1500, 1500).triu(1) > 0, 1)
    # Every fourth of the 600 closest pairs is an edge, and most nodes have none.
    edges = torch.stack(torch.unravel_index(close.flatten().argsort()[:600:4], close.shape), 1)
    assert sr.graph.evaluate(embedding, edges.tolist()).precision == pytest.approx(0.25, abs=0.01)
    monkeypatch.setattr(metrics, "_QUICK_PAIRS", 0)
    found = sr.graph.evaluate(embedding, edges.tolist(), **options).precision
    assert found == pytest.approx(0.25, abs=0.1)


def test_undirected_edges_that_are_listed_once_count_both_ways():
    known, wanted = torch.tensor([[0, 1], [1, 2]]), torch.tensor([[2], [3]])
    x, space = torch.tensor([[0.0], [1], [2], [4]]), sr.Minkowski(0, 1)
    line = sr.graph.Embedding(range(4), x, space, likelihood="nearness")
    assert sr.graph.evaluate(line, known).map == 1
    assert sr.graph.evaluate(line, wanted, known=known).mean_rank == 1.5
    assert [name for name, _ in line.nearest(1, exclude=known)] == [3]
    # Where the graph declares a direction, or the points do not, node 0 stands in the way of 1.
    assert sr.graph.evaluate(line, nx.DiGraph(known.T.tolist())).map == 0.75
    assert sr.graph.evaluate(sr.graph.Embedding(range(4), x, space), known).map == 0.75
