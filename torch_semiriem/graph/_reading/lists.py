"""Files whose line is a node and the nodes that it points to: adjacency lists, SIF, N-Triples."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator

from torch_semiriem.graph._reading import evidence, headings
from torch_semiriem.graph._reading.building import Edges, graph_of
from torch_semiriem.graph._reading.columns import Column
from torch_semiriem.graph._reading.options import SPACES, ReadOptions, shown
from torch_semiriem.graph._reading.rows import SAMPLE_ROWS, Dialect, Row, dialect_of, rows_of
from torch_semiriem.graph.data import Graph

_RESOURCE = r"<[^<>\s]*>|_:[^\s<]*[^\s<.]"
_LITERAL = r'"(?:[^"\\]|\\.)*+"(?:@[\w-]+|\^\^<[^<>\s]*>)?'
# A fourth term names the graph that the triple belongs to.
_STATEMENT = re.compile(
    rf"({_RESOURCE})\s*(<[^<>\s]*>)\s*({_RESOURCE}|{_LITERAL})(?:\s+(?:{_RESOURCE}))?\s*\.\s*(?:#.*)?"
)


def read_adjacency_lists(text: bytes, options: ReadOptions) -> Graph:
    """Read "a b c", or "a: b, c", as edges from a to b and to c."""
    if not re.search(rb"(?m)^(?![^\s:]+:(?:\s|$))[^\s#%]", text):
        text = re.sub(rb"(?m)^([^\s:]+):", rb"\1 ", text).replace(b",", b" ")
    return _graph_of(rows_of(text, dialect_of(text, options), options, []), options)


def read_sif(text: bytes, options: ReadOptions) -> Graph:
    """Read Cytoscape's lines: a source, a type and any number of targets, or a node alone."""
    delimiter = options.delimiter or ("\t" if b"\t" in text else SPACES)
    rows = rows_of(text, Dialect(delimiter, False, options.skip), options, [])
    return _graph_of(_without_types(rows, options), options)


def read_ntriples(text: bytes, options: ReadOptions) -> Graph:
    """Read each statement as an edge from its subject to its object."""
    options.comments = ""  # A literal may hold " # ".
    return _graph_of(_without_types(_statements(text), options), options)


def has_sif_lines(text: bytes, options: ReadOptions) -> bool:
    """Whether the text begins with triples, of which some have no target or several."""
    dialect = dialect_of(text, options)
    if dialect.delimiter not in ("\t", SPACES) or dialect.has_attributes:
        return False
    rows = [row for _, row in itertools.islice(rows_of(text, dialect, options, []), SAMPLE_ROWS)]
    # Words alone at the top may be titles. Empty fields and headings belong to a table.
    widths = set(itertools.dropwhile(lambda width: width == 1, map(len, rows)))
    if len(widths) < 2 or 2 in widths or not all(map(all, rows)):
        return False
    if headings.likely_ends(rows[0]) and set(rows[0]).isdisjoint(itertools.chain(*rows[1:])):
        return False
    first, types, last = (Column(row[at] for row in rows if len(row) > 2) for at in range(3))
    names = {name for row in rows for name in (row[0], *row[2:])}
    are_types = types.names.isdisjoint(names) and not types.holds_numbers
    return are_types and evidence.for_triples(first, types, last) >= evidence.DOUBT


def _statements(text: bytes) -> Iterator[Row]:
    for line, statement in enumerate(map(bytes.strip, io.BytesIO(text)), 1):
        if found := _STATEMENT.fullmatch(statement.decode()):
            yield line, list(found.groups())
        elif statement[:1] not in b"#":
            raise ValueError(
                f"line {line} ({shown(statement.decode())}) is not a subject, a predicate, an "
                "object and a full stop; fix it, or convert Turtle to N-Triples first"
            )


def _without_types(rows: Iterable[Row], options: ReadOptions) -> Iterator[Row]:
    types: dict[str, None] = {}
    for line, (source, *others) in rows:
        if len(others := [*filter(str.strip, others)]) == 1:
            raise ValueError(f"line {line} has a source and a type, but no target; add one")
        types.update(dict.fromkeys(map(str.strip, others[:1])))
        yield line, [source, *others[1:]]
    if len(types) > 1:
        options.warnings.append(
            f"{len(types):,} types of edge, such as {shown(next(iter(types)))}, were merged; to "
            "embed one type, keep its lines alone"
        )


def _graph_of(rows: Iterable[Row], options: ReadOptions) -> Graph:
    edges = Edges(options)
    for line, (source, *targets) in rows:
        mentions = [end for name in targets if name.strip() for end in (source, name)] or [source]
        edges.add([line] * len(mentions), mentions)
    names, ends, sides = edges.finish(options.bipartite)
    return graph_of(names, ends, None, bool(options.directed), options, sides=sides)
