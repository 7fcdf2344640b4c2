"""From the text of an edge list to a graph."""

import itertools
import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from torch_semiriem.graph._reading import declarations, headings
from torch_semiriem.graph._reading.building import Edges, graph_of
from torch_semiriem.graph._reading.columns import SAMPLE_FIELDS, EdgeTable, table_of
from torch_semiriem.graph._reading.options import SPACES, ReadOptions, option, shown
from torch_semiriem.graph._reading.roles import Roles, roles_of, without_types
from torch_semiriem.graph._reading.rows import SAMPLE_ROWS, Dialect, Row, dialect_of, rows_of
from torch_semiriem.graph._reading.weights import Weights
from torch_semiriem.graph.data import Graph

MAX_COLUMNS = 1000
# More rows at once would set the garbage collector going.
_BATCH = 256


def read_edge_list(text: bytes, options: ReadOptions) -> Graph:
    """Read one edge a row."""
    dialect = dialect_of(text, options)
    comments: list[Row] = []
    rows = rows_of(text, dialect, options, comments)
    sample = _sample_of(rows)
    if not sample:
        hint = f"; if names begin with # or %, pass {option('comments', '')}" if comments else ""
        raise ValueError(f"there are no edges in the file{hint}")
    declared = declarations.declared_in(comments, sample)
    sample = sample[declared.is_a_row :]
    table = table_of(sample, comments, dialect, options)
    if declared.kind and options.bipartite is None:
        options.bipartite = declared.kind == "bip"
    roles = _roles(table, dialect, declared, options)
    taken = [table.name(at) if at < len(table.columns) else "the attribute" for at in roles]
    taken = [*map("{}: {}".format, ("source", "target", "weight"), [*taken, "none"])]
    options.summary = "; ".join([options.summary, f"edges from line {table.line}", *taken])

    start = next(index for index, row in enumerate(sample) if row[0] == table.line)
    rows = itertools.chain(sample[start:], rows)
    if start and table.header and (len(roles) > 2 or headings.is_sure(table.header)):
        # Files that were joined end to end repeat their header.
        header = sample[start - 1][1]
        rows = (row for row in rows if row[1] != header)
    width = 3 if dialect.has_attributes and options.columns is None else max(len(table.columns), 2)
    way = f"read two columns only, with {table.advice(*roles[:2])}"
    way = way if headings.likely_ends(table.header or []) else table.choices
    weights = Weights(options, dialect.delimiter, dialect.has_attributes, way)
    found, (source, target, *weighted) = Edges(options), roles
    # Looking names up in batches takes far less time than one by one.
    while batch := list(itertools.islice(rows, _BATCH)):
        mentions: list[str] = []
        for line, fields in batch:
            if len(fields) != width:
                _check_width(line, fields, width, max(roles), dialect)
            mentions += fields[source], fields[target]
            if weighted:
                weights.add(line, fields[weighted[0]])
        found.add([line for line, _ in batch], mentions)
    names, edges, sides = found.finish(options.bipartite)

    if options.comments is None:
        _check_comments(comments, names, width, dialect, options)
    if options.header is None and table.header is None:
        _check_first_edge(sample[start][0], edges, names, options)
        if not declared.counts:
            declarations.check_first_row(sample[start], edges, names, options)
    _check_names(names, len(edges), table, options)
    if not (declared.is_a_row and declared.counts == [len(names)]):
        declarations.check_count(declared.line, declared.counts, len(edges), options)
    is_directed = declared.kind == "asym" or (bool(options.directed) and declared.kind != "sym")
    return graph_of(names, edges, weights.finish(), is_directed, options, sides=sides)


def _sample_of(rows: Iterator[Row]) -> list[Row]:
    sample, fields = [], 0
    for row in rows:
        if len(row[1]) > MAX_COLUMNS:
            raise ValueError(
                f"line {row[0]} passes the limit of {MAX_COLUMNS:,} columns; an edge list has one "
                f"edge a line. For others, pass {option('format', 'matrix')} or 'adjlist'"
            )
        sample.append(row)
        fields += len(row[1])
        # Two columns leave nothing to judge.
        if len(sample) > SAMPLE_ROWS and (fields > SAMPLE_FIELDS or len(row[1]) < 3):
            break
    return sample


def _roles(
    table: EdgeTable, dialect: Dialect, declared: declarations.Declared, options: ReadOptions
) -> Roles:
    """Return the roles that the file declares by its form, or else those that its columns show."""
    columns = table.columns
    if options.columns is not None:
        return roles_of(table, options)
    if dialect.has_attributes or (declared.kind and len(columns) > 2 and columns[2].holds_numbers):
        return 0, 1, 2
    roles = roles_of(table, options)
    if declared.is_a_row and roles == (0, 1, 2) and all(column.holds_ids for column in columns):
        # OpenKE puts a count above head, tail and relation, and numbers the relations from 0.
        if "0" in columns[2].names:
            return without_types(table, roles, options)
        options.warnings.append(
            f"column 3 was taken for weights; {table.advice(*roles)} says so without this "
            f"warning, and if it holds types of edge, pass {table.advice(0, 1)}"
        )
    return roles


def _check_width(line: int, fields: list[str], width: int, last: int, dialect: Dialect) -> None:
    """Let a row lack or add fields at its end only where that cannot shift the others."""
    is_whole = len(fields) > last and not "".join(fields[width:]).strip()
    if is_whole and dialect.delimiter != SPACES:
        return
    parts = "white space" if dialect.delimiter == SPACES else repr(dialect.delimiter)
    raise ValueError(
        f"line {line} ({shown(dialect.delimiter.join(fields))}) has {len(fields)} "
        f"field{'s' * (len(fields) != 1)} separated by {parts}, not {width}. If a line lists a "
        f"node's neighbours, pass {option('format', 'adjlist')}, 'metis' or 'sif'. Otherwise fix "
        "it, quote what holds the delimiter, name another with delimiter= (--delimiter), or skip "
        "lines at the top with skip= (--skip)"
    )


def _check_comments(
    comments: list[Row], names: list[str], width: int, dialect: Dialect, options: ReadOptions
) -> None:
    """Object to a comment that may be an edge from a node such as #python."""
    for line, fields in comments:
        is_like_edge = len(fields) == width and re.match(r"[#%]\w", fields[0])
        if not is_like_edge or headings.likely_ends(fields):
            continue
        doubt = (
            f"line {line} ({shown(dialect.delimiter.join(fields))}) is a comment or an edge; pass "
            f"{option('comments', '')} for an edge, or {option('comments', '#%')}"
        )
        if any(name[0] == fields[0][0] for name in names):
            raise ValueError(doubt)
        options.warnings.append(f"{doubt}. It was taken as a comment")
        return


def _check_first_edge(line: int, edges: np.ndarray, names: list[str], options: ReadOptions) -> None:
    """Object to a first row that may be a header in unknown words: an edge apart from the rest."""

    def style(name: str) -> tuple[bool, ...]:
        return name.islower(), name.isupper(), any(map(str.isdigit, name))

    is_apart = len(edges) > 2 and edges[0, 1] == 1 and edges[1:].min() > 1
    if not is_apart or len(names) == 2 * len(edges) or not re.search(r"[^\W\d]{2}", names[0]):
        return
    doubt = (
        f"line {line} is a header or an edge: {shown(names[0])} and {shown(names[1])} occur "
        f"nowhere else; pass {option('header', True)} or {option('header', False)}"
    )
    if set(map(style, names[:2])).isdisjoint(map(style, names[2:SAMPLE_ROWS])):
        raise ValueError(doubt)
    options.warnings.append(f"{doubt}. It was taken as an edge")


def _check_names(names: list[str], rows: int, table: EdgeTable, options: ReadOptions) -> None:
    """Warn of a table of nodes, a dash for a gap, Bob beside BOB, or 7 beside pandas' 7.0."""
    first = (table.header or names)[0]
    is_guessed_pair = options.columns is None and len(table.columns) == 2
    if is_guessed_pair and len(names) == 2 * rows and headings.plain(first) == "id":
        options.warnings.append(
            f"no two rows below {shown(first)} share a name, as in a table of nodes; read the "
            f"table of edges instead, or if these are edges, pass {table.advice(0, 1)}"
        )
    if table.header and len(table.header) > 3 and "-" in names:
        options.warnings.append(
            "'-' is a node; if it marks a missing name, drop those lines, or name other columns "
            "with columns= (--columns)"
        )
    seen: dict[str, str] = {}
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold().removesuffix(".0")
        if seen.setdefault(key, name) != name:
            options.warnings.append(
                f"{shown(seen[key])} and {shown(name)} are two nodes, since names are text; if "
                "they are one, write them alike"
            )
            return
