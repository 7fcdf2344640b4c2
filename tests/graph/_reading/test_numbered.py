"""DIMACS, METIS and Pajek."""

import networkx as nx
import pytest

from tests.graph.files import listed, read_from

ARCS = "c A road map\np sp 4 3\nc\na 1 2 7\na 2 3 5\na 3 1 4\n"


def test_dimacs_arcs_keep_their_weights_direction_and_lone_nodes():
    graph = read_from(ARCS, directed=None)
    assert graph.directed and graph.names == ["1", "2", "3", "4"]
    assert listed(graph) == [("1", "2", 7), ("2", "3", 5), ("3", "1", 4)]
    assert read_from(ARCS, columns="2,3", comments="cp").weights is None


@pytest.mark.parametrize("text", ["p edge 3 2\nn 1 5\ne 1 2\ne 2 3\n", "p tw 3 2\n1 2\n2 3\n"])
def test_dimacs_edges(text):
    graph = read_from(text, directed=None)
    assert not graph.directed and listed(graph) == [("1", "2"), ("2", "3")]


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("% A comment\n4 2\n3\n\n% Another\n1 4\n3\n", ()),
        ("4 2 1\n3 5\n\n1 5 4 6\n3 6\n\n", (5, 6)),
        ("4 2 10\n9 3\n9\n9 1 4\n9 3\n", ()),
        ("4 2 111 2\n8 9 9 3 5\n8 9 9\n8 9 9 1 5 4 6\n8 9 9 3 6\n", (5, 6)),
    ],
)
def test_metis(text, weights):
    graph = read_from(text, format="metis")
    assert graph.names == ["1", "2", "3", "4"]
    assert listed(graph) == [("1", "3", *weights[:1]), ("3", "4", *weights[1:])]


def test_the_refusal_of_metis_names_the_format():
    text = "4 5\n2 3 4\n1 3\n1 2 4\n1 3\n"
    with pytest.raises(ValueError, match="'metis'"):
        read_from(text)
    assert str(read_from(text, format="metis")).startswith("4 nodes, 5 edges")


@pytest.mark.parametrize(("text", "format"), [(ARCS[:-8], None), ("3 3\n2 3\n1 3\n", "metis")])
def test_a_file_that_is_cut_short_says_so(text, format):
    read_from(text, format=format, warns="declares 3 edges")


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_pajek_as_networkx_writes_it(kind):
    data = kind()
    data.add_weighted_edges_from([("Ann Lee", "Zoë", 1.5), ("Zoë", "7", 2)])
    graph = read_from("\n".join(nx.generate_pajek(data)), directed=None)
    assert (graph.directed, listed(graph)) == (data.is_directed(), list(data.edges(data="weight")))


@pytest.mark.parametrize(
    ("body", "edges"),
    [
        ("*Arcs\n1 2 c Blue\n*Edges\n2 3\n", "12 23 32"),
        ('*Arcslist :1 "likes"\n1 2 3\n*Edgeslist\n3 2\n', "12 13 32 23"),
        ("*Matrix\n0 1 0\n0 0 1\n0 0 0\n*Partition p\n*Vertices 3\n1\n1\n2\n", "12 23"),
    ],
)
def test_the_sections_of_pajek(body, edges):
    graph = read_from("% A comment\n*Network n\n*Vertices 3\n" + body, directed=None)
    assert listed(graph) == list(map(tuple, edges.split()))


def test_a_pajek_matrix_between_two_sides_whose_labels_clash():
    text = '*vertices 3 2\n1 "a"\n2 "b"\n3 "a"\n*matrix\n4\n0\n'
    graph = read_from(text, warns="same label")
    assert (listed(graph), graph.labels) == ([("1", "3", 4)], ["a", "b", "a"])


@pytest.mark.parametrize(
    ("text", "format", "message"),
    [
        ("p sp 2 1\na 1 3 1\n", None, "line 2 has '3' for a node, which must be from 1 to 2"),
        ("p sp 2 1\na 1 2 -1\n", None, "line 2 has the weight '-1'"),
        ("p min 2 1\na 1 2 0 4 1\n", None, "line 2 .* two nodes and any weight"),
        ("p sp 99999999999 1\n", None, "line 1 .* 20,000,000"),
        ("p sp 19999999 1\na 1 2 1\n", None, "line 1 .* more nodes than the file has bytes"),
        ("19999999 1\n2\n1\n", "metis", "line 1 .* more nodes than"),
        ("*Vertices 19999999\n*Edges\n1 2\n", None, "line 1 .* more nodes than"),
        ("1 2\n", "dimacs", "line 1 should be 'p'"),
        ("a b\n", "metis", "line 1 should be the counts"),
        ("2 1\n2\n1\n1\n", "metis", "line 4 .* declares 2 nodes"),
        ("2 1 1\n2\n1\n", "metis", "line 2 .* a weight after each"),
        ("1 2\n", "pajek", "no line '.Vertices'"),
        ("*Vertices 2\n*Matrix\n0 1 0\n", None, "line 3 .* no edge"),
        ("*Vertices 2\n*Network b\n", None, "line 2 begins a second network"),
    ],
)
def test_a_broken_file_is_refused_with_its_line(text, format, message):
    with pytest.raises(ValueError, match=message):
        read_from(text, format=format)


@pytest.mark.parametrize(
    ("text", "format"),
    [
        ("*Vertices 3\n*Edges\n1 2 -1\n2 3 4\n", None),
        ("*Vertices 3\n*Matrix\n0 -1 0\n0 0 4\n0 0 0\n", None),
        ("p sp 3 2\na 1 2 -1\na 2 3 4\n", None),
        ("3 2 1\n2 -1\n1 -1 3 4\n2 4\n", "metis"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 3\n1 2 -1\n2 3 4\n3 1 0\n", None),
        ("0 -1 0\n0 0 4\n0 0 0\n", "matrix"),
        (
            '<gexf><graph><edge source="1" target="2" weight="-1"/>'
            '<edge source="2" target="3"/></graph></gexf>',
            None,
        ),
    ],
)
def test_any_format_can_be_read_without_its_weights(text, format):
    with pytest.raises(ValueError, match=r"not negative.*--columns 1,2"):
        read_from(text, format=format)
    assert listed(read_from(text, format=format, columns=(1, 2))) == [("1", "2"), ("2", "3")]
