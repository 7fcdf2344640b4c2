"""GraphML, GEXF and GML. Of the attributes, only labels, sides and weights are interpreted."""

import contextlib
import html
import math
import re
import unicodedata
from typing import Any
from xml.etree import ElementTree

from torch_semiriem.graph import _sides
from torch_semiriem.graph._reading.building import are_names, graph_of, parsing
from torch_semiriem.graph._reading.options import WITHOUT_WEIGHTS, ReadOptions, shown
from torch_semiriem.graph._reading.text import check_size, line_at
from torch_semiriem.graph.data import Graph

# Parsing takes some twenty times a file's size in memory.
MAX_MARKUP_BYTES = 2**29

GML_GRAPH = re.compile(rb"(?m)^[ \t]*graph\s*\[")
# networkx takes 2e-05 for 2, followed by a key. Strings and comments are passed over.
_GML_EXPONENT = re.compile(rb'"[^"]*"|#.*|(?<![\w.])(\d+)([eE][-+]?\d+)')


def read_xml(text: bytes, options: ReadOptions) -> Graph:
    check_size(len(text), MAX_MARKUP_BYTES)
    if found := re.search(rb"<!(ENTITY|ATTLIST)", text):
        raise ValueError(
            f"line {line_at(text, found.start())} declares an XML {found[1].decode()}, which can "
            "expand beyond any limit; delete the declaration, and write its text in place"
        )
    with parsing("GEXF" if re.search(rb"<(\w+:)?gexf\b", text[: 2**16]) else "GraphML"):
        # The text is UTF-8 by now, whatever it declares.
        parser = ElementTree.XMLParser(encoding="utf-8")
        data = _from_xml(ElementTree.fromstring(text.lstrip(), parser))
    # igraph and yEd number their nodes n0, n1, ..., and keep the names in an attribute.
    labels_name = all(re.fullmatch(r"n\d+", str(node)) for node in data)
    return _from_networkx(data, labels_name, text, options)


def _from_xml(root: ElementTree.Element) -> Any:
    """Return one flat graph with attributes as text. networkx would insist on all their types."""
    import networkx

    own = root.tag[: root.tag.find("}") + 1]
    if len(graphs := root.findall(own + "graph")) != 1 or [*root.iter(own + "hyperedge")]:
        raise ValueError(f"it holds {len(graphs)} graphs, where one without hyperedges is read")
    graph, titles, defaults = graphs[0], {}, {}
    keys = [(key.get("for", "all"), key) for key in root.iter(own + "key")]
    keys += [(x.get("class", ""), key) for x in root.iter(own + "attributes") for key in x]
    for kind, key in keys:
        title = titles[kind, key.get("id")] = key.get("attr.name", key.get("title"))
        if kind in ("edge", "all") and (default := key.findtext(own + "default")):
            defaults[title] = default

    def read(element: ElementTree.Element, kind: str, *needed: str) -> dict[Any, str]:
        if lacking := [name for name in needed if name not in element.attrib]:
            raise ValueError(f"the {kind} with {element.attrib} has no {lacking[0]}")
        values: dict[Any, str] = {}
        for value in [*element.findall(own + "data"), *element.findall(f"{own}attvalues/*")]:
            key, text = value.get("key", value.get("for")), value.get("value", value.text or "")
            title = titles.get((kind, key)) or titles.get(("all", key))
            if label := value.findtext("*/{*}NodeLabel"):  # As yEd writes it.
                title, text = "label", label
            # A weight that changes with time has several values, and so is no number.
            values[title] = f"{values[title]}, {text}" if title in values else text
        return values | {key: text for key, text in element.items() if key in ("label", "weight")}

    edges = list(graph.iter(own + "edge"))
    default = graph.get("edgedefault", graph.get("defaultedgetype"))
    points = [x.get("directed", x.get("type", default)) in ("true", "directed") for x in edges]
    is_directed = any(points) or default == "directed"
    data = (networkx.MultiDiGraph if is_directed else networkx.MultiGraph)(edge_default=defaults)
    data.add_nodes_from((x.get("id"), read(x, "node", "id")) for x in graph.iter(own + "node"))
    for edge, is_one_way in zip(edges, points, strict=True):
        values = read(edge, "edge", "source", "target")
        u, v = edge.get("source"), edge.get("target")
        # Among edges that point, one that does not is listed both ways.
        data.add_edges_from([(u, v, values), (v, u, values)][: 1 + is_directed - is_one_way])
    return data


def read_gml(text: bytes, options: ReadOptions) -> Graph:
    import networkx

    check_size(len(text), MAX_MARKUP_BYTES)
    # networkx refuses a repeated edge unless the graph says that it may have some.
    with_repeats = GML_GRAPH.sub(rb"\g<0> multigraph 1 ", text, count=1)
    plain = _GML_EXPONENT.sub(lambda x: x[1] + b".0" + x[2] if x[1] else x[0], with_repeats)
    with parsing("GML"):
        data = networkx.parse_gml(plain.decode().split("\n"), label=None)
    return _from_networkx(data, True, text, options)


def _from_networkx(data: Any, labels_name: bool, text: bytes, options: ReadOptions) -> Graph:
    names, labels = _names_of(data, labels_name, options)
    positions = {node: position for position, node in enumerate(data)}
    edges = [(positions[u], positions[v]) for u, v in data.edges()]

    defaults = data.graph.get("edge_default")
    defaults = defaults if isinstance(defaults, dict) else {}
    keys = {key for *_, attributes in data.edges(data=True) for key in attributes} | set(defaults)
    known = () if options.skips_weights else ("weight", "Weight", "value")
    key = next((key for key in known if key in keys), None)
    weights = []
    for u, v, given in data.edges(data=key, default=defaults.get(key, 1)) if key else ():
        weight = math.nan
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            weight = float(given)
        if not 0 <= weight < math.inf:
            raise ValueError(
                f"the edge{_place(text, u, v)} from {shown(names[positions[u]])} to "
                f"{shown(names[positions[v]])} has the weight {shown(str(given))}; a weight must "
                f"be a finite number that is not negative. Fix that edge, or {WITHOUT_WEIGHTS}"
            )
        weights.append(weight)
    given, sides = weights if key else None, _sides.declared(data) if options.bipartite else None
    return graph_of(names, edges, given, data.is_directed(), options, labels, sides)


def _place(text: bytes, u: Any, v: Any) -> str:
    """Say on which line the first edge between two nodes stands, in XML or GML."""
    for edge in re.finditer(rb"<edge\s[^<>]*|\bedge\s*\[[^\[\]]*", text):
        ends = re.findall(r"""\s(?:source|target)[\s=]+(?:(["'])(.*?)\1|(\S+))""", edge[0].decode())
        if {html.unescape(quoted or bare) for _, quoted, bare in ends} == {str(u), str(v)}:
            return f" on line {line_at(text, edge.start())}"
    return ""


def _names_of(data: Any, labels_name: bool, options: ReadOptions) -> tuple[list[str], Any]:
    """Return the names and any other labels. If `labels_name`, distinct labels are the names."""

    def text(value: Any) -> str:
        return unicodedata.normalize("NFC", str(value))

    ids, labels = list(map(text, data)), None
    for key in ("label", "name", "Label", "Name"):
        given = [label for _, label in data.nodes(data=key)]
        texts = [text(x if label is None else label) for x, label in zip(ids, given, strict=True)]
        if labels_name and key.islower() and None not in given and are_names(texts, key, options):
            return texts, None
        if labels is None and texts != ids:
            labels = texts
    return ids, labels
