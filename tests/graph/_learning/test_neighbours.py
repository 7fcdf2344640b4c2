"""The pairs that paths imply, against networkx."""

import networkx as nx

import torch_semiriem as sr
from torch_semiriem.graph._learning import neighbours


def implied(graph):
    keys = neighbours.Neighbours(sr.graph.as_graph(graph)).implied
    return {divmod(key, len(graph)) for key in keys.tolist()}


def test_an_acyclic_graph_implies_its_transitive_closure():
    graph = nx.gnp_random_graph(60, 0.08, seed=0, directed=True)
    graph.remove_edges_from([(u, v) for u, v in graph.edges if u > v])
    assert implied(graph) == set(nx.transitive_closure(graph).edges) > set(graph.edges)


def test_a_graph_with_a_cycle_implies_only_its_edges():
    graph = nx.cycle_graph(5, nx.DiGraph)
    assert implied(graph) == set(graph.edges)


def test_a_long_chain_is_followed_only_as_far_as_the_budget_goes(monkeypatch):
    monkeypatch.setattr(neighbours, "_MORE_PATHS", 0)
    found = implied(nx.path_graph(200, nx.DiGraph))
    assert found == {(u, v) for u in range(200) for v in range(u + 1, min(u + 5, 200))}
