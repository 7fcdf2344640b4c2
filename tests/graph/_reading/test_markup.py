"""GraphML, GEXF and GML."""

import gzip
import io

import networkx as nx
import pytest

from tests.graph.files import listed, read_from
from torch_semiriem.graph._reading import markup

EDGES = [("Zoë", "007", 1.5), ("007", "7", 2.0), ("7", "a & b", 0.25)]
WRITERS = [nx.write_graphml_xml, nx.write_gexf, nx.write_gml]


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
    assert graph.labels is None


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


@pytest.mark.parametrize("weight", ["2e-05", "+2E-5", "2.0e-05"])
def test_a_gml_exponent_needs_no_decimal_point(weight):
    nodes = 'node [ id 1 label "1e5" ] node [ id 2 label "b" ]'
    text = f"graph [ {nodes} edge [ source 1 target 2 weight {weight} ] ]"
    assert listed(read_from(text)) == [("1e5", "b", 2e-5)]


@pytest.mark.parametrize("group", ["", ' yfiles.foldertype="group"'])
def test_a_graph_inside_a_node_is_read_too(group):
    inner = '<graph><node id="x"/><node id="y"/><node id="z"/><edge source="x" target="y"/></graph>'
    body = f'<node id="a"{group}>{inner}</node><node id="b"/><edge source="b" target="x"/>'
    graph = read_from(graphml(body))
    assert (graph.names, listed(graph)) == (list("axyzb"), [("x", "y"), ("x", "b")])
    assert graph.repeats == 0


@pytest.mark.parametrize("domain", ['for="all"', ""])
def test_a_default_for_all_holds_for_edges(domain):
    keys = f'<key id="w" {domain} attr.name="weight" attr.type="int"><default>4</default></key>'
    assert listed(read_from(graphml('<edge source="a" target="b"/>', keys))) == [("a", "b", 4)]


@pytest.mark.parametrize("host", ["www.gexf.net", "gexf.net"])
@pytest.mark.parametrize("version", ["1.1draft", "1.2", "1.2draft", "1.3"])
def test_gexf_in_any_namespace_keeps_its_labels(host, version):
    graph = read_from(
        f'<gexf xmlns="http://{host}/{version}" xmlns:viz="http://{host}/{version}/viz"><graph>'
        '<nodes><node id="0" label="Ann"><viz:size value="2"/><spells><spell end="1"/></spells>'
        '</node><node id="1"/></nodes><edges><edge source="0" target="1" weight="2"/></edges>'
        "</graph></gexf>"
    )
    assert (listed(graph), graph.labels) == ([("0", "1", 2)], ["Ann", "1"])


@pytest.mark.parametrize("key", ["label", "name"])
def test_graphml_keeps_labels_beside_its_ids(key):
    keys = f'<key id="k" for="node" attr.name="{key}" attr.type="string"/>'
    body = "".join(f'<node id="{node}"><data key="k">Ann</data></node>' for node in (7, 8))
    graph = read_from(graphml(body, keys))
    assert (graph.names, graph.labels) == (["7", "8"], ["Ann", "Ann"])


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (graphml("&e10;", start=f'<!DOCTYPE g [<!ENTITY e0 "ha">{LAUGHS}]>'), "line 1 .* ENTITY"),
        (graphml("\n<node>"), "not valid GraphML .*line 2"),
        (graphml(""), "no nodes"),
        (graphml('<edge source="a"/>'), "edge with .*'a'.* has no target"),
        (graphml('<node id="a"/></graph><graph><node id="b"/>'), "holds 2 graphs"),
        pytest.param("graph [" + " a [" * 5000, "not valid GML", id="deep"),
        ('{"nodes": [1, 2], "links": []}', "JSON"),
        ("(1, 2)\n(2, 3)\n", "tuples"),
        ("[('a', 'b'), ('b', 'c')]", "tuples"),
        ("digraph G {\na -> b\n}", "Graphviz"),
        ("1 Ann\n2 Bob\n#\n1 2\n", "Trivial Graph Format"),
        ("1 Ann Lee\r\n2 Bob Ray\r\n#\r\n1 2 knows\r\n", "Trivial Graph Format"),
    ],
)
def test_a_broken_or_oversized_file_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read_from(text)


@pytest.mark.parametrize("write", WRITERS)
def test_markup_has_a_limit_of_its_own(monkeypatch, write):
    monkeypatch.setattr(markup, "MAX_MARKUP_BYTES", 100)
    with pytest.raises(ValueError, match="limit of 100 bytes"):
        read_from(written(write))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ('attr.name="size" attr.type="double"', "NA"),
        ('attr.name="pos" attr.type="vector_float"', "0x1p+0, 2"),
        ('attr.name="seen" attr.type="boolean"', "maybe"),
        ("", "no name"),
    ],
)
def test_graphml_attributes_that_go_unused_may_hold_anything(key, value):
    data = f'<data key="k">{value}</data><data key="undeclared"/>'
    body = f'<node id="a">{data}</node><edge source="a" target="b">{data}</edge>'
    keys = f'<key id="k" {key}><default>{value}</default></key>'
    assert listed(read_from(graphml(body, keys))) == [("a", "b")]


@pytest.mark.parametrize("times", ['timeformat="dateTime"', ""])
def test_gexf_attributes_that_go_unused_may_hold_anything(times):
    when = 'start="2024-03-04T10:00:00"'
    text = (
        f'<gexf><graph mode="dynamic" {times}><attributes class="node" mode="dynamic">'
        '<attribute id="0" title="age" type="integer"/></attributes><attributes class="edge">'
        '<attribute id="0" title="Weight" type="bigdecimal"/></attributes><nodes>'
        f'<node id="a" {when}><attvalues><attvalue for="0" value="NA" {when}/></attvalues></node>'
        f'</nodes><edges><edge source="a" target="b" {when}><attvalues>'
        '<attvalue for="0" value="2"/></attvalues></edge></edges></graph></gexf>'
    )
    assert listed(read_from(text)) == [("a", "b", 2)]
    with pytest.raises(ValueError, match="has the weight '2, 3'"):
        read_from(text.replace('value="2"/>', 'value="2"/><attvalue for="0" value="3"/>'))


def test_an_edge_may_have_a_direction_of_its_own():
    body = '<edge source="a" target="b" directed="true"/><edge source="b" target="c"/>'
    assert listed(read_from(graphml(body), directed=None)) == [("a", "b"), ("b", "c"), ("c", "b")]


def test_graphml_as_yed_writes_it():
    node = '<node id="n{}"><data key="d"><y:ShapeNode xmlns:y="y"><y:NodeLabel>{}</y:NodeLabel>'
    body = "".join(node.format(*x) + "</y:ShapeNode></data></node>" for x in enumerate("AB"))
    text = graphml(body + '<edge source="n0" target="n1"/>', '<key id="d" yfiles.type="graphics"/>')
    assert listed(read_from(text)) == [("A", "B")]
