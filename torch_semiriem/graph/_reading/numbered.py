"""Files that declare how many nodes they have, and number them from 1: DIMACS, METIS and Pajek."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from torch_semiriem.graph._reading import building
from torch_semiriem.graph._reading.declarations import check_count
from torch_semiriem.graph._reading.options import SPACES, WITHOUT_WEIGHTS, ReadOptions, shown
from torch_semiriem.graph._reading.rows import Dialect, Row, lines_of, rows_of
from torch_semiriem.graph._reading.weights import Weights, is_number, number_in
from torch_semiriem.graph.data import Graph

# In a Pajek project, these follow the network.
_PAJEK_DATA = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


class _NumberedEdges(building.Edges):
    """Collects the edges among a declared number of nodes."""

    def __init__(self, line: int, size: str, text: bytes, options: ReadOptions) -> None:
        super().__init__(options)
        self.size = _whole(line, size, "a number of nodes", 1)
        building.check_declared(line, text, self.size)
        self.names = [str(node + 1) for node in range(self.size)]
        self.update(zip(self.names, range(self.size), strict=True))
        self._weights = Weights(ReadOptions(decimal="."), SPACES, True, WITHOUT_WEIGHTS)
        self._points = bytearray()

    def node(self, line: int, field: str) -> str:
        return str(_whole(line, field, "a node", 1, self.size))

    def join(self, line: int, points: bool, source: str, target: str, weight: str = "") -> None:
        self.add([line], (self.node(line, source), self.node(line, target)))
        self._weights.add(line, "" if self.options.skips_weights else weight)
        self._points.append(points)

    def graph(self, given: dict[str, str] | None = None, first_side: int = 0) -> Graph:
        (names, edges, _), weights = self.finish(), building.unless_ones(self._weights.finish())
        points, options = np.asarray(self._points, dtype=bool), self.options
        if points.any() and options.directed is not False and not options.bipartite:
            # Among edges that point, one that does not is listed both ways.
            edges = np.concatenate([edges, edges[~points, ::-1]])
            weights = None if weights is None else np.concatenate([weights, weights[~points]])
        labels = [given.get(name) or name for name in names] if given else None
        if labels and building.are_names(labels, "label", options):
            names, labels = labels, None
        sides = np.arange(self.size) >= first_side if first_side and options.bipartite else None
        return building.graph_of(names, edges, weights, bool(points.any()), options, labels, sides)


def read_dimacs(text: bytes, options: ReadOptions) -> Graph:
    """Read "p sp n m", and below it arcs "a u v weight", or edges "e u v" or "u v"."""
    rows = (row for row in _words(text, options) if row[1] and row[1][0][0] not in "c#nx")
    first, fields = next(rows, (1, []))
    if len(fields) < 4 or fields[0] != "p":
        raise ValueError(f"line {first} should be 'p', a problem, and two counts")
    edges, count = _NumberedEdges(first, fields[2], text, options), fields[3]
    for line, fields in rows:
        values = fields[1:] if fields[0] in ("a", "e") else fields
        if len(values) not in (2, 3):
            raise ValueError(
                f"line {line} ({shown(' '.join(fields))}) should be 'a' or 'e', two nodes and any "
                "weight; fix or delete it"
            )
        edges.join(line, fields[0] == "a", *values)
    check_count(first, [_whole(first, count, "a count")], edges.count, options)
    return edges.graph()


def read_metis(text: bytes, options: ReadOptions) -> Graph:
    """Read "n m flags", and below it each node's neighbours on a line of its own."""
    rows = _words(text, options)
    first, fields = next((row for row in rows if row[1]), (1, []))
    if not re.fullmatch(r"\d+ \d+( [01]{1,3}( \d+)?)?", " ".join(fields)):
        raise ValueError(f"line {first} should be the counts of nodes and edges, and any flags")
    edges, count = _NumberedEdges(first, fields[0], text, options), fields[1]
    has_sizes, has_node_weights, has_weights = map(int, "".join(fields[2:3]).zfill(3))
    node_weights = _whole(first, "".join(fields[3:]) or "1", "a number of weights")
    start, step = has_sizes + has_node_weights * max(node_weights, 1), 1 + has_weights
    for node, (line, fields) in enumerate(rows, 1):
        if fields and (node > edges.size or len(fields[start:]) % step):
            weighted = ", and a weight after each neighbour" if has_weights else ""
            raise ValueError(
                f"line {line} ({shown(' '.join(fields))}) does not fit line {first}, which "
                f"declares {edges.size:,} nodes{weighted}; fix one of them"
            )
        for at in range(start, len(fields), step):
            edges.join(line, False, str(node), *fields[at : at + step])
    check_count(first, [_whole(first, count, "a count")], edges.count, options)
    return edges.graph()


def read_pajek(text: bytes, options: ReadOptions) -> Graph:
    """Read "*Vertices n" and the sections of edges below it.

    networkx's reader merges nodes with one label, and misreads lists and mixed sections.
    """
    rows = rows_of(text, Dialect(SPACES, False, options.skip), ReadOptions(comments="%"), [])
    line, fields = next((row for row in rows if row[1][0].lower() == "*vertices"), (1, []))
    if len(fields) < 2:
        raise ValueError("there is no line '*Vertices' with the number of nodes; add it")
    edges, section, source = _NumberedEdges(line, fields[1], text, options), "*vertices", 0
    labels = {}
    # A second number is that of the first side's nodes. A matrix then has the others as columns.
    offset = _whole(line, fields[2], "a number of nodes") if "".join(fields[2:3]).isdecimal() else 0
    for line, fields in rows:
        if fields[0].startswith("*") and fields[0].lower() not in ("*network", "*vertices"):
            section, source = fields[0].lower(), 0
        elif fields[0].lower() == "*network":
            raise ValueError(f"line {line} begins a second network; save each in a file of its own")
        elif section in _PAJEK_DATA:
            continue
        elif section == "*vertices":
            labels[edges.node(line, fields[0])] = unicodedata.normalize("NFC", "".join(fields[1:2]))
        elif section in ("*arcs", "*edges") and len(fields) > 1:
            edges.join(line, section == "*arcs", *fields[:2], *filter(is_number, fields[2:3]))
        elif section in ("*arcslist", "*edgeslist"):
            for target in fields[1:]:
                edges.join(line, section == "*arcslist", fields[0], target)
        elif section == "*matrix" and len(fields) == edges.size - offset:
            source += 1
            for column, weight in enumerate(fields, offset + 1):
                if number_in(weight) != 0:
                    edges.join(line, not offset, str(source), str(column), weight)
        else:
            raise ValueError(
                f"line {line} ({shown(' '.join(fields))}) is no edge that {shown(section)} can "
                "hold; fix or delete it"
            )
    return edges.graph(labels, offset)


def _words(text: bytes, options: ReadOptions) -> Iterator[Row]:
    """Yield each line's words, also an empty line's, unless it is a comment."""
    lines = lines_of(text, options.skip)
    return ((number, line.split()) for number, line in lines if not line.lstrip().startswith("%"))


def _whole(line: int, field: str, what: str, lowest: int = 0, highest: int = 10**15) -> int:
    if not (field.isdecimal() and len(field) < 20 and lowest <= int(field) <= highest):
        raise ValueError(
            f"line {line} has {shown(field)} for {what}, which must be from {lowest} to "
            f"{highest:,}; fix it"
        )
    return int(field)
