import faiss
import networkx as nx
import pytest
import torch

import torch_semiriem as sr
from tests.catalogue import MANIFOLDS, points
from torch_semiriem.graph import Embedding
from torch_semiriem.graph._scoring import top

LINE = torch.tensor([[0.0, 0], [2, 1], [0, 0.5], [-3, 0.5]])
SPACES = [space for space in MANIFOLDS if hasattr(space, "interval")]


def test_timelike_pairs_are_nearest_and_a_direction_follows_precedence():
    embedding = Embedding("abcd", LINE, sr.Minkowski(1, 1))
    assert embedding.nearest("a") == [("d", -8.75), ("b", -3), ("c", 0.25)]
    directed = Embedding("abcd", LINE, sr.Minkowski(1, 1), directed=True)
    assert directed.nearest("a", k=2) == [("b", 1), ("c", -0.5)]


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(KeyError, match="is it 'TP53'"):
        Embedding(["TP53", "b", "c", 7], LINE, sr.Minkowski(1, 1)).nearest("tp53")


@pytest.mark.parametrize("names", ["abc", "abca"])
def test_each_row_needs_a_name_of_its_own(names):
    with pytest.raises(ValueError, match="one distinct name for each row"):
        Embedding(names, LINE, sr.Minkowski(1, 1))


def test_it_is_a_mapping_that_is_equal_only_to_itself():
    embedding, twin = (Embedding("abcd", LINE, sr.Minkowski(1, 1)) for _ in range(2))
    assert (len(embedding), list(embedding), "b" in embedding) == (4, list("abcd"), True)
    assert torch.equal(dict(embedding)["b"], LINE[1])
    assert (embedding.get("e", 5), "e" in embedding) == (5, False)
    assert len({embedding, twin, embedding}) == 2
    with pytest.raises(KeyError, match="no node is named 'e'"):
        embedding["e"]


def test_nearest_finds_a_node_by_a_label_that_only_it_has():
    embedding = Embedding(range(4), LINE, sr.Minkowski(1, 1), labels=["Ann", "Bo", "Bo", "Cy"])
    assert embedding.nearest("Cy") == embedding.nearest(3)
    with pytest.raises(KeyError, match=r"2 nodes have the label 'Bo'.* 1, 2"):
        embedding.nearest("Bo")


def test_nearest_leaves_out_the_neighbours_in_a_graph():
    def found(edges, directed):
        embedding = Embedding("abcd", LINE, sr.Minkowski(1, 1), directed)
        return "".join(name for name, _ in embedding.nearest("a", 2, exclude=edges))

    assert found([("d", "a"), ("a", "unknown")], False) == "bc"
    assert found([("b", "c")], False) == "db"
    assert found([("a", "b"), ("c", "a")], True) == "cd"


@pytest.mark.parametrize("distinct", [5, 1000])
@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_top_is_a_stable_sort_of_all_intervals(space, distinct, monkeypatch):
    monkeypatch.setattr(top, "_BLOCK", 7 * 30)
    x = points(space, distinct, std=1.0)[torch.randint(distinct, (30,))]
    expected = space.cdist(x, x, "interval").fill_diagonal_(torch.inf).sort(stable=True)
    for k in 0, 4, 99:
        scores, rows = Embedding(range(30), x, space).top(k)
        assert torch.equal(rows, expected.indices[:, : min(k, 29)])
        torch.testing.assert_close(scores, expected.values[:, : min(k, 29)])


def test_top_is_exact_where_inner_products_have_lost_their_digits(monkeypatch):
    monkeypatch.setattr(top, "_BLOCK", 7 * 30)
    x, space = torch.randn(30, 3, dtype=torch.float64), sr.Minkowski(1, 2)
    near, far = (Embedding(range(30), x + shift, space).top(5)[1] for shift in (0, 1e8))
    assert torch.equal(near, far)


def test_top_follows_a_direction_as_nearest_does():
    embedding = Embedding(range(30), torch.randn(30, 3), sr.Minkowski(1, 2), directed=True)
    scores, rows = embedding.top(3)
    assert list(zip(rows[7].tolist(), scores[7].tolist(), strict=True)) == embedding.nearest(7, 3)
    with pytest.raises(ValueError, match="no inner product ranks as the likelihood 'order'"):
        embedding.vectors()


@pytest.mark.parametrize(
    "space", [sr.Minkowski(1, 3), sr.Hyperbolic(4), sr.DeSitter(4), sr.AntiDeSitter(4)], ids=repr
)
def test_faiss_finds_the_nearest_nodes_from_the_vectors(space):
    embedding = sr.graph.embed(nx.powerlaw_cluster_graph(200, 3, 0.3, seed=0), space, epochs=20)
    queries, keys = (vectors.numpy() for vectors in embedding.vectors())
    index = faiss.IndexFlatIP(keys.shape[1])
    index.add(keys)
    found = index.search(queries, 6)[1].tolist()
    hits = [len(set(row) & set(found[u])) for u, row in enumerate(embedding.top(5)[1].tolist())]
    assert sum(hits) >= 0.995 * 5 * 200


def test_text_is_not_taken_for_a_number_in_silence():
    embedding = Embedding(range(4), LINE, sr.Minkowski(1, 1))
    for use in (lambda edges: embedding.nearest(0, exclude=edges)), embedding.place:
        with pytest.raises(ValueError, match=r"'0', '1'.*'7' is another name"):
            use([("0", "1")])
    with pytest.raises(KeyError, match=r"is it 0\? Names from a file are text"):
        embedding.nearest("0")


def test_a_list_that_would_fill_the_memory_is_refused():
    embedding = sr.graph.Embedding(range(10**5), torch.zeros(10**5, 1), sr.Minkowski(0, 1))
    with pytest.raises(ValueError, match="ask for at most 2,500"):
        embedding.top(10**5)


@pytest.mark.slow
@pytest.mark.parametrize("space", [sr.Hyperbolic(2), sr.Minkowski(1, 2)])
def test_the_default_device_plays_no_part(space):
    ring = sr.graph.as_graph([(node, (node + 1) % 8) for node in range(8)])
    embedding = sr.graph.embed(ring, space, epochs=5, device="cpu")

    def results():
        return (
            embedding.nearest(0, exclude=ring),
            [part.tolist() for part in embedding.top(3)],
            sr.graph.evaluate(embedding, [(2, 1)]),
            embedding.place([(8, 0), (8, 1)]).points.tolist(),
            sr.graph.embed(
                [(8, 0), (0, 1)], space, epochs=2, init=embedding, device="cpu"
            ).points.tolist(),
        )

    expected = results()
    # It holds no values, so nothing that was made on it could be used.
    with torch.device("meta"):
        assert results() == expected
