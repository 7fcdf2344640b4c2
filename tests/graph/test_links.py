"""The link model, on made-up graphs whose missing edges are known."""

import itertools
import pickle

import networkx as nx
import numpy as np
import pytest
import torch

import torch_semiriem as sr
from torch_semiriem.graph import LinkModel, links
from torch_semiriem.graph._linking import classifier, counts, fitting
from torch_semiriem.graph._scoring.links import IndexScorer
from torch_semiriem.graph.links import ResourceAllocation

pytestmark = pytest.mark.slow


def held_out(graph):
    """The graph without a uniform tenth of its edges, and those."""
    graph = sr.graph.as_graph(graph)
    is_held = torch.from_numpy(np.random.default_rng(1).permutation(len(graph.edges)) % 10 == 0)
    labels = [f"node {name}" for name in graph.names]
    return [
        sr.graph.Graph(graph.names, graph.edges[rows], None, graph.directed, labels=labels)
        for rows in (~is_held, is_held)
    ]


def named_edges(graph):
    return [(graph.names[u], graph.names[v]) for u, v in graph.edges.tolist()]


@pytest.fixture(autouse=True)
def quick_fits(monkeypatch):
    """The two shared models, which are made before this, have the defaults."""
    monkeypatch.setattr(fitting, "_MOST_TENTHS", 2)
    monkeypatch.setattr(classifier, "_STEPS", 100)


@pytest.fixture(scope="module")
def disc():
    """Points in a square, joined if they are close."""
    train, test = held_out(nx.random_geometric_graph(400, 0.12, seed=0))
    return LinkModel.fit(train), train, test


@pytest.fixture(scope="module")
def layers():
    """Edges run from one group to the next of a ring, so that no neighbour is common."""
    chances = 0.7 * np.roll(np.eye(6), 1, 1)
    train, test = held_out(nx.stochastic_block_model([20] * 6, chances, seed=0, directed=True))
    return LinkModel.fit(train), train, test


def test_it_finds_held_out_edges_as_well_as_the_index(disc):
    model, train, test = disc
    ours, index = (
        sr.graph.evaluate(one, test, known=train) for one in (model, ResourceAllocation(train))
    )
    assert ours.mrr > index.mrr > 0.5
    assert ours.precision > index.precision > 0.5
    assert 0.3 < model.check.model.mrr < ours.mrr
    assert f"{model.check.resource_allocation.mrr:.3f}" in str(model.check)


def test_chances_are_calibrated(disc):
    model, _, test = disc
    missing = set(map(frozenset, named_edges(test)))
    found = model.top(10**9)
    chances = np.array([chance for *_, chance in found])
    is_true = np.array([frozenset(pair) in missing for *pair, _ in found])
    assert chances.sum() == pytest.approx(len(missing), rel=0.05)
    for low, high in itertools.pairwise([0, 0.05, 0.3, 0.7, 1]):
        is_in = (low < chances) & (chances <= high)
        assert chances[is_in].mean() == pytest.approx(is_true[is_in].mean(), abs=0.12)


def test_it_learns_direction(layers):
    model, train, test = layers
    assert all((v // 20 - u // 20) % 6 == 1 for u, v, _ in model.top(500))
    assert sr.graph.evaluate(model, test, known=train).auc > 0.95
    assert model.check.model.auc > 0.9 > model.check.resource_allocation.auc
    assert not model.check.fell_back


@pytest.mark.parametrize("case", ["disc", "layers"])
def test_top_lists_the_open_pairs_in_the_order_of_score(case, request, monkeypatch):
    model, train, _ = request.getfixturevalue(case)
    known = (nx.DiGraph if train.directed else nx.Graph)(named_edges(train))
    known.add_nodes_from(train.names)
    pairs = list(nx.non_edges(known))
    # A copy cuts its rows into blocks anew.
    model = pickle.loads(pickle.dumps(model))
    monkeypatch.setattr(counts, "_ENTRIES", 5000)
    vars(model._scorer.features.paths).pop("blocks", None)
    expected = model.score(pairs).sort(descending=True).values.tolist()

    everything = model.top(10**12)
    assert [chance for *_, chance in everything] == pytest.approx(expected, rel=1e-3)
    assert not any(u == v or known.has_edge(u, v) for u, v, _ in everything)
    own = [chance for u, v, chance in everything if u == 7 or (v == 7 and not train.directed)]
    of_node = model.top(10**6, node=7)
    assert [chance for *_, chance in of_node] == pytest.approx(own, rel=1e-3)
    assert model.score([pair for *pair, _ in of_node]).tolist() == pytest.approx(own, rel=1e-3)
    assert model.top(0) == model.top(0, node=7) == []

    # A large graph's way: among the near pairs, unless they are too few.
    monkeypatch.setattr(links, "_MOST_EXHAUSTED", 0)
    assert [chance for *_, chance in model.top(300)] == pytest.approx(expected[:300], rel=1e-3)
    assert len(model.top(10**12)) == len(pairs)


def test_names_labels_and_bad_arguments(disc, monkeypatch):
    model, train, _ = disc
    u, v, chance = model.top(1)[0]
    found = model.score([(u, v), (v, u), (f"node {u}", v), named_edges(train)[0], (u, u)])
    assert found.tolist() == pytest.approx([chance, chance, chance, 1, 0])
    assert model.top(3, node="node 5") == model.top(3, node=5)
    assert model.score([]).shape == (0,)
    with pytest.raises(KeyError, match="no node is named 'nod 5'; is it 'node 5'"):
        model.top(node="nod 5")
    with pytest.raises(KeyError, match="no node is named 400"):
        model.score([(0, 400)])
    with pytest.raises(TypeError, match="a list of pairs"):
        model.score((0, 1))
    with pytest.raises(ValueError, match="k must be at least 0"):
        model.top(-1)
    monkeypatch.setattr(links, "_MOST_LISTED", 100)
    with pytest.raises(ValueError, match="at most 100"):
        model.top(101)


def test_a_seed_gives_one_result_in_any_mode_and_weights_play_no_part(capsys):
    graph, state = nx.karate_club_graph(), torch.get_rng_state()
    first = LinkModel.fit(graph, seed=3).top(50)
    assert torch.equal(torch.get_rng_state(), state)
    assert capsys.readouterr().err == ""
    for *_, attributes in graph.edges(data=True):
        attributes.clear()
    graph = sr.graph.as_graph(graph)
    with torch.inference_mode(), torch.autocast("cpu"):
        assert LinkModel.fit(graph, seed=3, progress=True).top(50) == first
    assert "hidden edges" in capsys.readouterr().err


def test_the_geometry_orders_the_far_pairs():
    train, test = held_out(nx.hexagonal_lattice_graph(12, 12))
    scores = [
        sr.graph.evaluate(LinkModel.fit(train, geometry=geometry), test, known=train)
        for geometry in (True, False)
    ]
    assert scores[0].auc > 0.95
    assert scores[0].mean_rank < scores[1].mean_rank / 2


def test_the_check_finds_nothing_in_a_random_graph_whose_edges_go_both_ways():
    graph = nx.gnm_random_graph(300, 3000, seed=0).to_directed()
    # Chance is 0.02. An edge that its reverse gave away would rank first.
    assert LinkModel.fit(graph, geometry=False).check.model.mrr < 0.06


def test_it_falls_back_on_the_index_where_that_wins(monkeypatch):
    def biased(ranker, *arguments, **options):
        return sr.graph.Scores(*[float(isinstance(ranker._scorer, IndexScorer))] * 6)

    monkeypatch.setattr(fitting, "evaluate", biased)
    graph = nx.les_miserables_graph()
    model = LinkModel.fit(graph, geometry=False)
    assert model.check.fell_back
    assert "ranks by that index" in str(model.check)
    found = model.top(10**6)
    index = np.array([x for *_, x in nx.resource_allocation_index(graph, [p[:2] for p in found])])
    assert (np.diff(index) < 1e-4).all()
    assert len({chance for (*_, chance), x in zip(found, index, strict=True) if x == 0}) > 100


def test_a_bipartite_graph_gets_edges_across():
    model = LinkModel.fit(nx.bipartite.random_graph(30, 40, 0.2, seed=0), geometry=False)
    assert all(u < 30 <= v for u, v, _ in model.top(100))


@pytest.mark.parametrize(
    "graph",
    [nx.star_graph(20), nx.complement(nx.Graph({0: [1], **dict.fromkeys(range(2, 8), ())}))],
)
def test_a_tree_and_a_nearly_complete_graph_give_chances(graph):
    found = LinkModel.fit(graph, geometry=False).top(1000)
    assert len(found) == len(list(nx.non_edges(graph)))
    assert all(0 <= chance <= 1 for *_, chance in found)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.path_graph(20), "too small .*19 edges.* at least 20"),
        (nx.empty_graph(50), "too small"),
        (nx.complete_graph(10), "is complete"),
        (nx.complete_graph(10, nx.DiGraph), "is complete"),
    ],
)
def test_a_graph_with_nothing_to_learn_or_to_find_is_refused(graph, message):
    with pytest.raises(ValueError, match=message):
        LinkModel.fit(graph)


@pytest.mark.parametrize("case", ["disc", "layers"])
def test_a_models_own_edges_are_known(case, request):
    model, train, test = request.getfixturevalue(case)
    expected = sr.graph.evaluate(model, test, known=train)
    assert expected.precision > 0.1
    assert sr.graph.evaluate(model, test) == expected
    assert sr.graph.evaluate(model, test, known=named_edges(train)[:3]) == expected
    assert sr.graph.evaluate(model, named_edges(train) + named_edges(test)) == expected
    with pytest.raises(ValueError, match="all are known"):
        sr.graph.evaluate(model, train)


def test_the_advice_on_unseen_nodes_works(disc):
    model, _, test = disc
    graph = sr.graph.as_graph([*named_edges(test), (0, "new")])
    with pytest.raises(ValueError, match=r"no node is named 'new'.* if \{u, v\} <= seen"):
        sr.graph.evaluate(model, graph)
    seen, pairs = set(model.names), named_edges(graph)
    found = sr.graph.evaluate(model, [(u, v) for u, v in pairs if {u, v} <= seen])
    assert found == sr.graph.evaluate(model, test)


def tastes():
    """Users and items with the same numbers, in four groups that mostly keep to themselves."""
    group = np.arange(60) % 4
    is_liked = np.random.default_rng(0).random((60, 40)) < np.where(
        group[:, None] == group[:40], 0.6, 0.01
    )
    return np.argwhere(is_liked)


@pytest.mark.parametrize("directed", [False, True])
def test_links_of_a_bipartite_graph_lead_from_the_first_side_to_the_second(directed, monkeypatch):
    train, test = sr.graph.split(sr.graph.as_graph(tastes(), directed=directed, bipartite=True))
    model = pickle.loads(pickle.dumps(LinkModel.fit(train, geometry=not directed)))
    users, items = ([x for x in train.names if x.startswith(side)] for side in ("left", "right"))
    expected = set(itertools.product(users, items)) - set(named_edges(train))
    assert sorted((u, v) for u, v, _ in model.top(10**9)) == sorted(expected)
    assert {(u, v) for u, v, _ in model.top(99, node="left:3")} == {
        x for x in expected if "left:3" in x
    }
    assert {v for _, v, _ in model.top(99, node="right:3")} == (set() if directed else {"right:3"})
    monkeypatch.setattr(links, "_MOST_EXHAUSTED", 0)
    assert {(u, v) for u, v, _ in model.top(200)} <= expected
    assert model.score([("left:0", "left:4"), ("right:0", "right:4")]).tolist() == [0, 0]
    assert sr.graph.evaluate(model, test).auc > 0.85
    assert model.check.resource_allocation.auc > 0.85
    assert "paths of three: MRR" in str(model.check)


def test_the_index_of_a_bipartite_graph_counts_paths_of_three():
    graph = sr.graph.as_graph(tastes(), bipartite=True)
    ties, everyone = nx.Graph(graph.edges.tolist()), torch.arange(len(graph.names))
    found = IndexScorer(graph).scores(everyone[:1], everyone)[0]
    for node in set(ties) - {0, *ties[0]}:
        paths = [path for path in nx.all_simple_paths(ties, 0, node, 3) if len(path) == 4]
        expected = sum((ties.degree[a] * ties.degree[b]) ** -0.5 for _, a, b, _ in paths)
        assert found[node].item() == pytest.approx(expected, abs=1e-9)


def test_a_complete_bipartite_graph_is_refused():
    with pytest.raises(ValueError, match="is complete"):
        LinkModel.fit(sr.graph.as_graph(nx.complete_bipartite_graph(5, 6), bipartite=True))
