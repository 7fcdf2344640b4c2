"""`Graph`, `as_graph` and `split`, against plain Python and networkx."""

import dataclasses
import pickle
import random
import types
import weakref

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch

from torch_semiriem.graph.data import Graph, as_graph, split


def listed(graph):
    weights = [None] * len(graph.edges) if graph.weights is None else graph.weights.tolist()
    ends = graph.edges.tolist()
    return [(graph.names[u], graph.names[v], w) for (u, v), w in zip(ends, weights, strict=True)]


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_tidying_agrees_with_a_plain_loop(seed, directed):
    draw = random.Random(seed).randrange
    rows = [(draw(8), draw(8), float(draw(5))) for _ in range(60)]
    real = [(u, v, w) for u, v, w in rows if u != v and w]
    kept = {}
    for u, v, w in real:
        key = (v, u) if not directed and (v, u) in kept else (u, v)
        kept[key] = max(kept.get(key, 0), w)
    distinct = {row[:2] for row in real}

    graph = Graph(range(8), [row[:2] for row in rows], [row[2] for row in rows], directed)
    assert listed(graph) == [(*key, w) for key, w in kept.items()]
    assert (graph.edges.dtype, graph.weights.dtype) == (torch.int64, torch.float64)
    assert graph.self_loops == sum(u == v for u, v, _ in rows)
    assert graph.zero_weights == sum(u != v and not w for u, v, w in rows)
    assert graph.repeats == len(real) - len(distinct)
    assert graph.both_ways == len(distinct) - len(kept)


def test_one_line_says_what_was_tidied():
    graph = as_graph([(0, 0, 1), (1, 1, 1), (0, 1, 1), (1, 0, 2), (0, 1, 1), (1, 2, 0)])
    assert str(graph) == (
        "3 nodes, 1 edge, undirected, weighted; 2 self-loops dropped, "
        "1 edge of weight 0 dropped, 1 repeat merged, 1 edge listed both ways"
    )
    assert repr(Graph(range(4039), [], directed=True)) == "<Graph: 4,039 nodes, 0 edges, directed>"


def test_a_graph_is_frozen_owns_its_data_and_can_key_a_cache():
    edges, weights = torch.tensor([[0, 1], [1, 0]]), torch.tensor([1.0, 2.0]).double()
    graph = Graph("ab", edges, weights)
    assert weights.tolist() == [1, 2]
    edges.zero_()
    assert listed(pickle.loads(pickle.dumps(graph))) == [("a", "b", 2)]
    assert dataclasses.replace(graph) not in weakref.WeakKeyDictionary({graph: 1})
    with pytest.raises(dataclasses.FrozenInstanceError):
        graph.directed = True


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("aa", []), "'a' occurs 2 times"),
        (("ab", [[0, 2]]), "position 2, but there are 2 nodes"),
        (("ab", [[-1, 0]]), "position -1"),
        (("ab", [[0, 1, 1]]), r"shape \(m, 2\)"),
        (("ab", [[0.0, 1.0]]), "must hold integers"),
        (("ab", [[0, 1]], [1, 2]), "expected 1 weights"),
        (("ab", [[0, 1]], [1j]), "real numbers"),
        (("ab", [[0, 1]], [-1]), "from 'a' to 'b' has weight -1"),
        (("ab", [[0, 1]], [float("nan")]), "has weight nan"),
        (("ab", [[0, 1]], None, "no"), "directed must be"),
    ],
)
def test_a_bad_graph_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Graph(*arguments)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_networkx_keeps_its_nodes_weights_and_direction(kind):
    data = kind()
    data.add_node("alone")
    data.add_edges_from([((0, 0), 7), (7, "x")])
    assert listed(as_graph(data)) == [((0, 0), 7, None), (7, "x", None)]
    data.add_edge(7, "x", weight=2.5)
    graph = as_graph(data)
    assert graph.names == ["alone", (0, 0), 7, "x"]
    assert listed(graph) == [((0, 0), 7, 1), (7, "x", 2.5)]
    assert (graph.directed, graph.repeats) == (data.is_directed(), int(data.is_multigraph()))


def test_direction_can_be_overridden():
    graph = as_graph([("a", "b", 2)])
    assert as_graph(graph) is as_graph(graph, directed=False) is graph
    both = as_graph(graph, directed=True)
    assert both.directed and listed(both) == [("a", "b", 2), ("b", "a", 2)]
    assert listed(as_graph(both, directed=False)) == listed(graph)
    assert listed(as_graph([("a", "b")], directed=True)) == [("a", "b", None)]


@pytest.mark.parametrize("kind", ["csr_array", "coo_matrix", "lil_matrix", "dia_array"])
def test_a_sparse_matrix_is_directed_unless_it_is_symmetric(kind):
    def graph_of(upper, lower):
        return as_graph(getattr(scipy.sparse, kind)([[0, upper, 0], [lower, 0, 0], [0, 0, 0]]))

    assert str(graph_of(1, 1)).startswith("3 nodes, 1 edge, undirected;")
    assert listed(graph_of(2, 2)) == [(0, 1, 2)]
    assert listed(graph_of(2, 3)) == [(0, 1, 2), (1, 0, 3)]
    assert graph_of(0, 1).directed


def test_an_edge_index_names_its_nodes_by_row():
    edge_index = torch.tensor([[2, 0, 2, 3], [0, 2, 3, 2]])
    assert listed(as_graph(edge_index)) == [(2, 0, None), (2, 3, None)]
    assert as_graph(edge_index[:, :3]).directed
    assert not as_graph(edge_index[:, :3], directed=False).directed
    weights = torch.tensor([1, 1, 2, 2], dtype=torch.bfloat16)
    graph = as_graph(types.SimpleNamespace(edge_index=edge_index, edge_weight=weights, num_nodes=6))
    assert (graph.names, listed(graph)) == (list(range(6)), [(2, 0, 1), (2, 3, 2)])


@pytest.mark.parametrize("shape", [(1,), (1, 1)])
def test_one_number_an_edge_in_edge_attr_is_not_dropped_in_silence(shape, recwarn):
    data = types.SimpleNamespace(edge_index=torch.tensor([[0], [1]]), edge_attr=torch.ones(1, 3))
    as_graph(data)
    assert not recwarn
    data.edge_attr = torch.ones(shape)
    with pytest.warns(UserWarning, match="only edge_weight counts"):
        assert as_graph(data).weights is None


@pytest.mark.parametrize(
    "convert",
    [iter, np.array, lambda x: list(torch.tensor(x)), lambda x: map(tuple, torch.tensor(x))],
)
def test_pairs_name_their_nodes_as_they_appear(convert):
    graph = as_graph(convert([(9, 4), (4, 6)]))
    assert (graph.names, graph.edges.tolist()) == ([9, 4, 6], [[0, 1], [1, 2]])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("edges.csv", "sr.graph.read"),
        ({"a": ["b"]}, "got dict"),
        (["ab"], "item 0 is 'ab'"),
        ([(0, 1), (1, 2, 3)], "item 1 .* every edge a weight"),
        ([(0, 1, "heavy")], "weight 'heavy'"),
        ([(0, float("nan"))], "lacks a name"),
        (np.eye(3), "csr_array"),
        (torch.tensor([[0], [10**12]]), "limit"),
        (scipy.sparse.csr_array((2, 3)), "square"),
    ],
)
def test_what_is_no_graph_is_refused(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        as_graph(data)


@pytest.mark.parametrize("directed", [False, True])
def test_a_split_keeps_every_component_whole(directed):
    data = nx.gnm_random_graph(100, 140, seed=0, directed=directed)
    nx.set_edge_attributes(data, {edge: 1 + sum(edge) for edge in data.edges}, "weight")
    train, held_out = split(data, 0.25, seed=1)
    assert train.names == held_out.names == list(data)
    assert train.directed == held_out.directed == directed
    assert len(held_out.edges) == 35
    assert sorted(listed(train) + listed(held_out)) == sorted(data.edges(data="weight"))
    rest = nx.empty_graph(100)
    rest.add_edges_from(train.edges.tolist())
    assert list(nx.connected_components(rest)) == list(nx.connected_components(nx.Graph(data)))
    assert listed(split(data, 0.25, seed=1)[1]) == listed(held_out)
    assert listed(split(data, 0.25, seed=2)[1]) != listed(held_out)


def test_a_split_keeps_an_edge_and_its_reverse_together():
    data = nx.gnm_random_graph(30, 300, seed=0, directed=True)
    train, held_out = (set(map(tuple, part.edges.tolist())) for part in split(data, 0.3))
    assert len(held_out) in (90, 91) and train | held_out == set(data.edges)
    reversed_ = {(v, u) for u, v in held_out}
    assert reversed_ & held_out and not reversed_ & train
    with pytest.raises(ValueError, match="without cycles"):
        split(nx.path_graph(5).to_directed())


def test_labels_outlast_a_split_and_a_change_of_direction():
    graph = Graph("abc", [[0, 1], [1, 2], [2, 0]], labels=("x", "y", "x"))
    both = as_graph(graph, directed=True)
    for other in (both, as_graph(both, directed=False), *split(graph)):
        assert other.labels == ["x", "y", "x"]
    del vars(graph)["labels"]  # As in the pickles of earlier releases.
    assert split(pickle.loads(pickle.dumps(graph)))[0].labels is None
    with pytest.raises(ValueError, match="expected 2 labels"):
        Graph("ab", [], labels=["x"])
    with pytest.raises(TypeError, match="strings, got 7"):
        Graph("ab", [], labels=["x", 7])


def test_a_split_says_when_too_few_edges_can_go():
    with pytest.warns(UserWarning, match="holding out 1 of 10 edges, not 5"):
        assert len(split(nx.cycle_graph(10), 0.5)[1].edges) == 1
    for forest in (nx.star_graph(5), nx.empty_graph(3), []):
        with pytest.raises(ValueError, match="without cycles"):
            split(forest)
    with pytest.raises(ValueError, match="fraction"):
        split(nx.cycle_graph(10), 1)


def test_weights_may_come_from_a_device_without_float64():
    class OnSuchADevice(torch.Tensor):
        def double(self):
            raise TypeError("this device has no float64")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    weights = torch.tensor([0.5]).as_subclass(OnSuchADevice)
    assert Graph("ab", [[0, 1]], weights).weights.tolist() == [0.5]
