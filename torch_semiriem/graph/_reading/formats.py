"""The formats by name, and how a file declares which it is in."""

import re
from collections.abc import Callable

from torch_semiriem.graph._reading import lists, markup, matrices, numbered
from torch_semiriem.graph._reading.edge_list import read_edge_list
from torch_semiriem.graph._reading.options import ReadOptions
from torch_semiriem.graph.data import Graph

Reader = Callable[[bytes, ReadOptions], Graph]

READERS: dict[str, Reader] = {
    "edgelist": read_edge_list,
    "adjlist": lists.read_adjacency_lists,
    "sif": lists.read_sif,
    "ntriples": lists.read_ntriples,
    "matrix": matrices.read_dense,
    "mtx": matrices.read_matrix_market,
    "dimacs": numbered.read_dimacs,
    "metis": numbered.read_metis,
    "pajek": numbered.read_pajek,
    "graphml": markup.read_xml,
    "gexf": markup.read_xml,
    "gml": markup.read_gml,
}

_HEAD = 2**16
_XML = re.compile(rb"(?i)\s*<(\?xml|!--|!doctype|graphml|gexf|html)")
_PAJEK = re.compile(rb"(?im)^[ \t]*\*vertices[ \t]+\d")
_DIMACS = re.compile(rb"(?:\s*+[c%#].*\n)*+\s*p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+\s")
_NTRIPLES = re.compile(rb"(?m)(?:\s*+#.*\n)*+\s*(?:<\S*>|_:\S+)[ \t]+<\S*>[ \t]+\S.*\.[ \t]*$")
_UNREAD = {
    "JSON": re.compile(rb'\s*(\{\s*"[^"\n]*"\s*:|\[\s*(\{\s*"|\[\s*["\d]))'),
    "a list of Python's tuples": re.compile(rb"\s*\[?\([^()\n]*,[^()\n]*\)(,\s*|\r?\n)\("),
    "Trivial Graph Format": re.compile(rb"(?:\d+ [^\d\s].*\n)++#\r?\n\d+ \d+\s"),
    "Graphviz's format": re.compile(rb"\s*(strict )?(di)?graph\b[^\n{,;\t]*\{(?!['}])"),
}


def reader_for(text: bytes, options: ReadOptions) -> Reader:
    """Choose a reader by how the text begins."""
    head = text[:_HEAD]
    if matrices.BANNER.match(head):
        return matrices.read_matrix_market
    if _XML.match(head):
        return markup.read_xml
    if markup.GML_GRAPH.search(head):
        return markup.read_gml
    if _PAJEK.search(head):
        return numbered.read_pajek
    for name, pattern in _UNREAD.items():
        if pattern.match(head):
            raise ValueError(
                f"this is {name}, which is not read; save the edges as CSV, or load it with a "
                "library such as networkx and pass that to as_graph"
            )
    # The rest can pass for edge lists, so the caller's word on a table's layout goes first.
    is_free = options.header is None and not options.skip
    if is_free and (options.columns is None or options.skips_weights) and _DIMACS.match(head):
        return numbered.read_dimacs
    if is_free and options.columns is None:
        if _NTRIPLES.match(head):
            return lists.read_ntriples
        if lists.has_sif_lines(text, options):
            return lists.read_sif
    return read_edge_list
