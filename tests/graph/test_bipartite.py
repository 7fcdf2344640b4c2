"""Graphs whose sources and targets are different kinds of node."""

import io
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch

import torch_semiriem as sr
from tests.graph.files import listed, read_from, table
from torch_semiriem.graph import Graph, as_graph

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RATED = [(1, 1), (1, 2), (2, 1), (2, 3), (3, 2)]
SIDED = [(f"left:{u}", f"right:{v}") for u, v in RATED]


def side(graph, which):
    return [name for name, own in zip(graph.names, graph.sides, strict=True) if own == which]


@pytest.mark.parametrize("header", ["user_id,item_id", "userId,movieId", "student,course"])
def test_numbers_shared_by_two_kinds_of_node_give_a_warning(header):
    text = f"{header}\n" + table(RATED, ",")
    assert len(read_from(text, warns="bipartite=True (--bipartite)").names) == 3
    assert len(read_from(text, warns="bipartite=True", columns=header).names) == 3
    assert read_from(text, bipartite=False).sides is None
    assert listed(read_from(text, bipartite=True)) == SIDED
    frame = pd.read_csv(io.StringIO(text))
    with pytest.warns(UserWarning, match="bipartite=True"):
        as_graph(frame)
    assert str(as_graph(frame, bipartite=True)) == "6 nodes, 5 edges, undirected, bipartite (3 + 3)"


@pytest.mark.parametrize(
    "header", ["", "source,target", "node1,node2", "user_id,friend_id", "user,other_user", "V1,V2"]
)
def test_one_kind_of_node_gives_none(header):
    assert len(read_from(f"{header}\n" + table(RATED, ",")).names) == 3


def test_movielens():
    rows = [(u, v, 1 + (u + v) % 3, 964982703 + u) for u, v in RATED]
    text = "userId,movieId,rating,timestamp\n" + table(rows, ",")
    assert listed(read_from(text, bipartite=True, warns="under 'rating' were left out")) == SIDED
    weighted = [(*pair, row[2]) for pair, row in zip(SIDED, rows, strict=True)]
    assert listed(read_from(text, bipartite=True, columns="1,2,3")) == weighted
    assert listed(read_from(table(rows, "::"), bipartite=True, delimiter="::")) == weighted


def test_names_that_the_sides_do_not_share_stay_as_they_are():
    graph = as_graph([("ann", 7), ("bob", 7), ("bob", 8)], bipartite=True)
    assert (side(graph, False), side(graph, True)) == (["ann", "bob"], [7, 8])
    graph = read_from("ann tea jam\nbob\n", format="adjlist", bipartite=True)
    assert (side(graph, False), side(graph, True)) == (["ann", "bob"], ["tea", "jam"])


def test_konects_banner_gives_the_sides_unless_overruled():
    assert side(read_from("% bip\n1 7\n2 7\n"), True) == ["7"]
    assert read_from("% bip\n1 2\n2 3\n", bipartite=False).names == ["1", "2", "3"]


ENTRIES = [[1, 0, 1], [0, 1, 1]]


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        (",e1,e2,e3\nann,1,0,1\nbob,0,1,1\n", "ann bob", "e1 e2 e3"),
        ("e1 e2 e3\nann 1 0 1\nbob 0 1 1\n", "ann bob", "e1 e2 e3"),
        ("who,7,8,9\nann,1,,1\nbob,,1,1\n", "ann bob", "7 8 9"),
        ("user,7,8,9\n1,1,0,1\n2,0,1,1\n", "1 2", "7 8 9"),
        ("e1,e2,e3\n1,0,1\n0,1,1\n", "1 2", "e1 e2 e3"),
        ("ann,1,0,1\nbob,0,1,1\n", "ann bob", "1 2 3"),
        ("1 0 1\n0 1 1\n", "left:1 left:2", "right:1 right:2 right:3"),
        (",0,1,2\n0,1,0,1\n1,0,1,1\n", "left:0 left:1", "right:0 right:1 right:2"),
    ],
)
def test_a_rectangular_table(text, rows, columns):
    graph, rows, columns = (
        read_from(text, format="matrix", bipartite=True),
        rows.split(),
        columns.split(),
    )
    assert (side(graph, False), side(graph, True)) == (rows, columns)
    assert listed(graph) == [(rows[u], columns[v]) for u, v in np.argwhere(ENTRIES)]


@pytest.mark.parametrize(
    "rows", ["ann,1,0,1\nbob,0,1,1\n", "ann,3,0,2\nbob,0,2,3\ncy,2,3,0\ndi,0,0,1\n"]
)
def test_the_refusals_of_a_rectangular_table_lead_to_both_options(rows):
    with pytest.raises(ValueError, match="--format matrix"):
        read_from(",e1,e2,e3\n" + rows)
    with pytest.raises(ValueError, match="--bipartite"):
        read_from(",e1,e2,e3\n" + rows, format="matrix")


@pytest.mark.parametrize("entries", [ENTRIES, [[1, 2], [2, 0]], [[0, 0], [3, 0], [0, 0]]])
def test_rows_and_columns_of_a_sparse_matrix_are_the_sides(entries):
    matrix, file = scipy.sparse.coo_array(entries), io.BytesIO()
    scipy.io.mmwrite(file, matrix)
    for graph in as_graph(matrix, bipartite=True), read_from(file.getvalue(), bipartite=True):
        assert (len(side(graph, False)), len(side(graph, True))) == matrix.shape
        found = np.zeros(matrix.shape)
        found[tuple((graph.edges.numpy() - [0, len(entries)]).T)] = (
            graph.weights if graph.weights is not None else 1
        )
        assert found.tolist() == entries and not graph.directed
    with pytest.raises(ValueError, match="pass bipartite=True"):
        as_graph(scipy.sparse.csr_array(ENTRIES))


def test_each_row_of_an_edge_index_numbers_its_own_side():
    graph = as_graph(torch.tensor([[0, 0, 1], [0, 3, 0]]), bipartite=True)
    assert listed(graph) == [("left:0", "right:0"), ("left:0", "right:3"), ("left:1", "right:0")]
    assert len(graph.names) == 6


@pytest.mark.parametrize("write", [None, nx.write_graphml_xml, nx.write_gexf, nx.write_gml])
def test_networkxs_attribute_gives_the_sides(write):
    data, file = nx.Graph([("tea", "ann"), ("ann", "jam")]), io.BytesIO()
    data.add_node("milk")
    nx.set_node_attributes(data, {name: int(name != "ann") for name in data}, "bipartite")
    if write:
        write(data, file)
    graph = read_from(file.getvalue(), bipartite=True) if write else as_graph(data, bipartite=True)
    assert (listed(graph), side(graph, False)) == ([("ann", "tea"), ("ann", "jam")], ["ann"])


def test_pajek_counts_its_first_side():
    graph = read_from("*Vertices 4 2\n*Edges\n3 1\n2 3\n", bipartite=True, directed=True)
    assert (listed(graph), side(graph, True)) == ([("1", "3"), ("2", "3")], ["3", "4"])


def test_an_edge_within_one_side_is_refused():
    with pytest.raises(ValueError, match="from 2 to 1 does not lead from the first side"):
        as_graph(nx.complete_graph(3), bipartite=True)
    with pytest.raises(ValueError, match="sides must be 2 booleans"):
        Graph("ab", [[0, 1]], sides=[0, 2])


def test_the_sides_outlast_a_split_a_pickle_and_a_change_of_direction():
    graph = as_graph([(u, v) for u in range(4) for v in range(3)], bipartite=True)
    for other in *sr.graph.split(graph), pickle.loads(pickle.dumps(graph)):
        assert torch.equal(other.sides, graph.sides)
    directed = as_graph(graph, directed=True)
    assert directed.directed and listed(directed) == listed(graph)
    assert as_graph(graph, bipartite=False).sides is None


def test_evaluate_ranks_only_the_other_side_and_knows_a_part_without_prefixes(tmp_path):
    graph = as_graph([(1, 1), (2, 2), (1, 2)], bipartite=True)
    assert graph.names == ["left:1", "right:1", "left:2", "right:2"]
    points, line = torch.tensor([[0.0], [9.0], [1.0], [6.0]]), sr.Minkowski(0, 1)
    sr.graph.Embedding(graph.names, points, line, sides=graph.sides).save(tmp_path / "a.pt")
    part = as_graph([(1, 2)], bipartite=True)
    # left:1 ranks right:2 first, and right:2 ranks left:1 after left:2.
    assert sr.graph.evaluate(sr.graph.Embedding.load(tmp_path / "a.pt"), part).mean_rank == 1.5


def test_a_name_that_may_mean_either_side_is_refused():
    points, line = torch.tensor([[0.0], [1.0]]), sr.Minkowski(0, 1)
    plain = sr.graph.Embedding([1, 10], points, line, sides=[False, True])
    with pytest.raises(ValueError, match="has 10 on the other side"):
        plain.place(as_graph([(10, 11), (1, 11)], bipartite=True))
    with pytest.raises(KeyError, match="is it 'left:1' or 'right:1'"):
        sr.graph.Embedding(["left:1", "right:1"], points, line).nearest(1)
