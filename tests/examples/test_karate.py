import itertools
import math

import networkx as nx
import pytest
import torch

import torch_semiriem as sr
from tests.scripts import load_example

karate = load_example("karate")


def test_a_short_run_beats_the_published_method_and_shows_the_factions(
    tmp_path, capsys, monkeypatch
):
    drawn, draw = [], sr.plot.embedding
    monkeypatch.setattr(
        sr.plot, "embedding", lambda *args, **style: drawn.append(draw(*args, **style))
    )
    misordered = karate.main(["--steps=500", f"--output={tmp_path / 'club.png'}"])
    assert misordered < 2000
    assert "of 39,948 comparisons" in capsys.readouterr().out
    assert (tmp_path / "club.png").read_bytes().startswith(b"\x89PNG")
    is_right = drawn[0].collections[0].get_offsets()[:, 0] > 0
    is_officer = [club == "Officer" for _, club in nx.karate_club_graph().nodes("club")]
    agreeing = (is_right == is_officer).sum()
    assert max(agreeing, 34 - agreeing) >= 28


def test_loss_and_count_follow_their_definitions_and_ties_are_errors():
    ranking = karate.Ranking(nx.karate_club_graph().subgraph(range(9)))
    weights, gaps = ranking.weights, torch.randint(5, ranking.weights.shape).double() / 100
    pairs = itertools.product(zip(weights, gaps, strict=True), repeat=2)
    assert ranking.misordered(gaps) == sum(w > v and d >= e for (w, d), (v, e) in pairs)
    expected = sum(
        -(-torch.cat([gap[None], gaps[weights < weight]]) / 0.01).log_softmax(0)[0]
        for weight, gap in zip(weights, gaps, strict=True)
    )
    torch.testing.assert_close(ranking.loss(gaps), expected)
    with pytest.raises(ValueError, match="NaN"):
        ranking.misordered(gaps * math.nan)


def test_any_weighted_graph_can_be_embedded_and_drawn(tmp_path, monkeypatch):
    graph = nx.DiGraph([("a", "b", {"weight": 2.5}), ("c", "b"), ("c", "c"), ("d", "c")])
    graph.add_node("alone")
    space = sr.Hyperbolic(2)
    points = karate.embed(graph, space, karate.Recipe(steps=200))
    assert karate.Ranking(graph).score(space, points)[1] == 0
    drawn = []
    monkeypatch.setattr(sr.plot, "embedding", lambda _, __, edges, **style: drawn.extend(edges))
    karate.draw(graph, space, points, tmp_path / "graph.png")
    assert sorted(drawn) == [(0, 1), (2, 1), (2, 2), (3, 2)]
    with pytest.raises(ValueError, match="nothing to rank"):
        karate.embed(nx.complete_graph(3), space)
    with pytest.raises(ValueError, match="not negative"):
        karate.embed(nx.Graph([(0, 1, {"weight": -1})]), space)
