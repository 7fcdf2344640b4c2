"""Matrix Market, GraphML, GEXF and GML."""

import gzip
import io

import networkx as nx
import pytest
import scipy.io
import scipy.sparse

from tests.graph.files import listed, read_from
from torch_semiriem.graph._reading import formats

EDGES = [("Zoë", "007", 1.5), ("007", "7", 2.0), ("7", "a & b", 0.25)]
WRITERS = [nx.write_graphml_xml, nx.write_gexf, nx.write_gml]
BANNER = "%%MatrixMarket matrix coordinate real general\n% a comment\n"


def written(write, edges=EDGES, kind=nx.DiGraph):
    graph, file = kind(), io.BytesIO()
    graph.add_weighted_edges_from(edges)
    graph.add_node("alone")
    write(graph, file)
    return file.getvalue()


def graphml(body, keys="", start=""):
    return (
        f'{start}<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}'
        f'<graph edgedefault="undirected">{body}</graph></graphml>'
    )


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda x: x.decode().encode("utf-16")])
def test_markup_keeps_names_weights_and_isolated_nodes(write, pack):
    graph = read_from(pack(written(write)))
    assert (graph.names, listed(graph)) == (["Zoë", "007", "7", "a & b", "alone"], EDGES)


@pytest.mark.parametrize("write", WRITERS)
def test_the_caller_decides_on_direction_or_leaves_it_to_the_file(write):
    def facts(kind, **options):
        graph = read_from(written(write, kind=kind), **options)
        return graph.directed, len(graph.edges)

    assert facts(nx.DiGraph) == facts(nx.Graph, directed=None) == (False, 3)
    assert facts(nx.DiGraph, directed=True) == facts(nx.DiGraph, directed=None) == (True, 3)
    assert facts(nx.Graph, directed=True) == (True, 6)


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("weight", [-1.0, float("nan")])
def test_a_bad_weight_in_markup_is_refused_with_its_edges_line(write, weight):
    contents = written(write, [*EDGES[:2], ("7", "a & b", weight)])
    starts = (b"<edge ", b"edge [")
    rows = [n for n, x in enumerate(contents.split(b"\n"), 1) if x.strip().startswith(starts)]
    with pytest.raises(ValueError, match=f"line {rows[2]} from '7' to 'a & b'"):
        read_from(contents)


def test_graphml_as_igraph_writes_it():
    keys = (
        '<key id="n" for="node" attr.name="name" attr.type="string"/>'
        '<key id="w" for="edge" attr.name="weight" attr.type="double"><default>4</default></key>'
    )
    body = (
        '<node id="n0"><data key="n">Łódź</data></node><node id="n1"><data key="n">b</data></node>'
        '<edge source="n0" target="n1"/><edge source="n1" target="n0"/>'
    )
    start = '<?xml version="1.0" encoding="windows-1250"?>'
    graph = read_from(graphml(body, keys, start).encode("cp1250"))
    assert (listed(graph), graph.repeats) == ([("Łódź", "b", 4)], 1)


def test_gml_with_values_repeats_and_labels_that_clash():
    text = (
        'Creator "someone"\ngraph\n[\nnode [ id 1 label "é" ] node [ id 2 label "b" ]\n'
        "edge [ source 1 target 2 value 3 ] edge [ source 1 target 2 value 5 ]\n]"
    )
    assert listed(read_from(text)) == [("é", "b", 5)]
    assert read_from(text.replace("é", "b"), warns="same label").names == ["1", "2"]


@pytest.mark.parametrize("convert", [scipy.sparse.coo_array, scipy.sparse.coo_array.toarray])
@pytest.mark.parametrize("lower", [2.5, 7])
def test_matrix_market_names_rows_from_one(convert, lower):
    file = io.BytesIO()
    scipy.io.mmwrite(file, convert(scipy.sparse.coo_array([[0, 2.5, 0], [lower, 0, 0], [0, 0, 0]])))
    graph = read_from(file.getvalue(), directed=True)
    assert graph.names == ["1", "2", "3"]
    assert sorted(listed(graph)) == [("1", "2", 2.5), ("2", "1", lower)]


def test_a_pattern_as_network_repository_writes_it():
    graph = read_from("%MatrixMarket matrix coordinate pattern symmetric \n3 3 2\n2 1\n1 3")
    assert str(graph) == "3 nodes, 2 edges, undirected"


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 2\n1 2 1\n2 1 -1\n", "line 5 .* not negative"),
        (BANNER + "2 2 1\n1 2 nan\n", "line 4 "),
        (BANNER + "2 2 1\n1 2 1,5\n", "line 4 "),
        (BANNER + "2 2 1\n1 3 1\n", "Line 4"),
        (BANNER + "2 3 0\n", "square"),
        (BANNER + "2 2\n", "line 3 should give the size"),
        (BANNER + "1000000000 1000000000 1\n1 2 1\n", "line 3 .* limits are"),
        (BANNER + "9 9 1000000000000\n1 2 1\n", "limits are"),
        (BANNER + "9 9 90000000\n1 2 1\n", "too short"),
        (BANNER.replace("real", "complex") + "2 2 1\n1 2 1 1\n", "complex"),
        (graphml("&e10;", start=f'<!DOCTYPE g [<!ENTITY e0 "ha">{LAUGHS}]>'), "line 1 .* ENTITY"),
        (graphml("\n<node>"), "not valid GraphML .*line 2"),
        (graphml(""), "no nodes"),
        pytest.param("graph [" + " a [" * 5000, "not valid GML", id="deep"),
        ('{"nodes": [1, 2], "links": []}', "JSON"),
        ("*Vertices 2\n*Edges\n1 2\n", "Pajek"),
        ("digraph G {\na -> b\n}", "Graphviz"),
    ],
)
def test_a_broken_or_oversized_file_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read_from(text)


@pytest.mark.parametrize("write", WRITERS)
def test_markup_has_a_limit_of_its_own(monkeypatch, write):
    monkeypatch.setattr(formats, "MAX_MARKUP_BYTES", 100)
    with pytest.raises(ValueError, match="limit of 100 bytes"):
        read_from(written(write))
