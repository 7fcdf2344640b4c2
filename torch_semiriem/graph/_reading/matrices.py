"""Adjacency matrices: Matrix Market, through SciPy, and plain tables of numbers."""

import array
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_semiriem.graph import _sides
from torch_semiriem.graph._reading import building
from torch_semiriem.graph._reading.options import WITHOUT_WEIGHTS, ReadOptions, option, shown
from torch_semiriem.graph._reading.rows import Row, dialect_of, rows_of
from torch_semiriem.graph._reading.text import line_at
from torch_semiriem.graph._reading.weights import CLOSENESS, Weights, is_number, number_in
from torch_semiriem.graph.data import Graph

BANNER = re.compile(rb"(?i)\s*%+MatrixMarket[ \t]+matrix[ \t]+(\w+)[ \t]+(\w+)[ \t]+([\w-]+).*")
_NUMBER = rb"(?:\+?(?:\d+(?:\.\d*)?|\.\d+)|-0+(?:\.0*)?)(?:[eEdD][-+]?\d+)?"
_SIZE_IN_COMMENT = re.compile(
    rb"(?:\s*+%.*\n)*?\s*+(%+)(?:[ \t]*\d{1,30}+){3}[ \t]*\n(?=\s*+[^%\s])"
)
# Fortran writes 1.5D+00, and SciPy takes neither that nor +1.5.
_EXPONENTS = bytes.maketrans(b"dD", b"ee")
# Whether a matrix holds distances is judged by this many of its rows.
_MEASURED = 50
_TWO_KINDS = f"If rows and columns are different kinds of node, pass {option('bipartite', True)}"


def read_matrix_market(text: bytes, options: ReadOptions) -> Graph:
    from scipy.io import mmread
    from scipy.sparse import coo_matrix

    banner = BANNER.match(text)
    if banner is None:
        raise ValueError("line 1 should be a banner that begins with %%MatrixMarket matrix")
    storage, field, symmetry = (word.lower() for word in banner.groups())
    if field == b"complex" or symmetry not in (b"general", b"symmetric"):
        raise ValueError(
            f"line {line_at(text, banner.end())} declares a {field.decode()} {symmetry.decode()} "
            "matrix; weights must be real and not negative"
        )
    if storage != b"array":
        text = _with_size_line(text)
    start = _checked_size(text, banner.end(), storage == b"array", options)
    # SciPy would read "1,5" as 1, and does not say where a weight is negative.
    ends = rb"" if storage == b"array" else rb"\d+[ \t]+\d+"
    number = rb"-?" * options.skips_weights + _NUMBER
    weight = rb"" if field == b"pattern" else (rb"[ \t]+" if ends else rb"") + number
    entry = re.compile(rb"(?m)^(?![ \t]*+(?:" + ends + weight + rb")?[ \t]*$).+")
    if bad := entry.search(text, start):
        raise ValueError(
            f"line {line_at(text, bad.start())} ({shown(bad[0].decode())}) is no entry of a "
            f"{field.decode()} matrix whose weights are finite and not negative; fix it, or "
            + WITHOUT_WEIGHTS
        )
    kind = [storage, field if field == b"pattern" else b"real", symmetry]
    # Blank lines stand in for the comments, so that SciPy counts lines as the file does.
    sizes = text.rfind(b"\n", 0, start - 1) + 1
    head = b"%%MatrixMarket matrix " + b" ".join(kind) + b"\n" * text.count(b"\n", 0, sizes)
    body = text[sizes:].translate(_EXPONENTS, delete=b"+")
    with building.parsing("Matrix Market"):
        matrix = coo_matrix(mmread(io.BytesIO(b"".join([head, body, b"\n"]))))

    is_directed = symmetry == b"general"
    kept = (matrix.row >= matrix.col) | (is_directed or bool(options.bipartite))
    kept &= (matrix.data != 0) | (not options.skips_weights)
    margins = [[str(row + 1) for row in range(size)] for size in matrix.shape]
    entries = np.stack(matrix.coords, 1)[kept]
    return _graph_of(margins, entries, matrix.data[kept], is_directed, options)


def _graph_of(
    margins: list[list[str]], entries: Any, values: Any, is_directed: bool, options: ReadOptions
) -> Graph:
    """Make the graph of a matrix, from the names of its rows and columns and its entries."""
    weights = None if options.skips_weights else building.unless_ones(values)
    if options.bipartite:
        names, edges, sides = _sides.stacked(margins, entries)
        return building.graph_of(names, edges, weights, False, options, sides=sides)
    return building.graph_of(margins[1], entries, weights, is_directed, options)


def _with_size_line(text: bytes) -> bytes:
    """Take the size out of the last comment, where Network Repository puts it, if it is there."""
    comment = _SIZE_IN_COMMENT.match(text)
    if comment is None:
        return text
    below = text[comment.end() :].strip()
    size = re.match(rb"(\d+)[ \t]+\1[ \t]+(\d{1,30})\s", below + b"\n")
    if size and int(size[2]) == sum(1 for _ in re.finditer(rb"\n[ \t]*\S", below)):
        return text
    return text[: comment.start(1)] + text[comment.end(1) :]


def _checked_size(text: bytes, offset: int, is_dense: bool, options: ReadOptions) -> int:
    """Check a matrix's declared size, and return the offset of its first entry."""
    found = re.compile(rb"(?m)^[ \t]*+[^%\s].*\n?").search(text, offset)
    line = line_at(text, found.start() if found else len(text))
    count = 2 if is_dense else 3
    if not found or not re.fullmatch(rb"(\s*+\d{1,30}+){%d}\s*" % count, found[0]):
        raise ValueError(f"line {line} should give the size of the matrix, in {count} numbers")
    rows, columns, *listed = map(int, found[0].split())
    entries = listed[0] if listed else rows * (columns + 1) // 2
    declared = f"line {line} declares {rows:,} × {columns:,} with {entries:,} entries"
    building.check_declared(line, text, rows + columns * bool(options.bipartite), entries)
    if not (rows and columns and (rows == columns or options.bipartite)):
        raise ValueError(f"{declared}; an adjacency matrix is square, and not empty. {_TWO_KINDS}")
    if entries > text.count(b"\n", found.end()) + 1:
        raise ValueError(f"{declared}, but the file is too short for that; fetch it again")
    return found.end()


def read_dense(text: bytes, options: ReadOptions) -> Graph:
    """Read a table of weights, with any names above it or to its left."""
    from scipy.sparse import csr_matrix

    dialect = dialect_of(text, options)
    line, top = next(rows_of(text, dialect, options, []), (1, [""]))

    def rows() -> Iterator[Row]:
        # If the first row ends in a delimiter, an empty last field is none in any.
        for line, fields in rows_of(text, dialect, options, []):
            yield line, fields if top[-1].strip() or fields[-1].strip() else fields[:-1] or fields

    margins, has_header, width = _margins(rows(), options)
    sources, targets = margins
    options.summary = f"header on line {line}" if has_header else "no header"
    options.summary += "; row names in column 1" if width > len(targets) else "; no row names"
    # The rows of a square may come in another order than its columns.
    places = {name: at for at, name in enumerate(sources if options.bipartite else targets)}
    ends, weights = array.array("q"), Weights(options, dialect.delimiter, False, WITHOUT_WEIGHTS)
    body = itertools.islice(rows(), has_header, None)
    for source, (line, fields) in zip(sources, body, strict=True):
        if len(fields) != width:
            raise ValueError(f"line {line} has {len(fields)} fields, not {width}; fix it")
        for column, field in enumerate(fields[-len(targets) :]):
            if field not in ("", "0") and number_in(field.strip() or "0") != 0:
                ends.extend((places[source], column))
                weights.add(line, field.strip(" -") if options.skips_weights else field)
        building.check_declared(line, text, 0, len(ends) // 2)
    entries, values = np.reshape(ends, (-1, 2)), weights.finish()
    values = np.empty(0) if values is None else values
    matrix = csr_matrix((values, entries.T), (max(map(len, margins)),) * 2)
    if not options.bipartite and _holds_distances(matrix[:_MEASURED, :_MEASURED].toarray()):
        options.warnings.append(f"the entries look like distances. {CLOSENESS}")
    is_directed = options.directed or (matrix != matrix.T).nnz > 0
    return _graph_of(margins, entries, values, is_directed, options)


def _margins(rows: Iterator[Row], options: ReadOptions) -> tuple[list[list[str]], bool, int]:
    """Return the names of a matrix's rows and columns, whether it has a header, and its width."""
    line, top = next(rows, (1, [""]))
    top = list(map(building.name_in, top))
    left, width = [top[0]], len(top)
    for _, fields in rows:
        left.append(building.name_in(fields[0]))
        width = len(fields)
    has_header, has_corner = options.header, not is_number(top[0])
    is_square, is_short = not options.bipartite, width == len(top) + 1
    if has_header is None:
        fits = top[1:] == left[1:] if is_square else not top[0] or _are_names(top[1:])
        has_words = not all(is_number(field or "0") for field in top[1:])
        is_above = is_square and width == len(left) - 1
        has_header = has_words or is_short or is_above or (has_corner and fits)
    left = left[has_header:]
    is_named = (has_header and (is_short or not top[0])) or (has_corner and _are_names(left))
    has_left = width == len(left) + 1 if is_square else is_named
    sizes = len(left), width - has_left
    sources, targets = ([str(row + 1) for row in range(size)] for size in sizes)
    targets = top[-sizes[1] :] if has_header else left if is_square and has_left else targets
    sources = left if has_left else targets if is_square else sources
    odd = sorted(set(sources) - set(targets)) if is_square else []
    counts = tuple(len(set(names) - {""}) or -1 for names in (sources, targets))
    if odd or counts != sizes or (is_square and sizes[0] != sizes[1]):
        raise ValueError(
            f"from line {line} on, there are {len(left):,} rows of {width:,} fields; an adjacency "
            "matrix is square, and has the same distinct names, if any, on its rows and its columns"
            + (f", but {shown(odd[0])} heads no column. " if odd else ". ")
            + _TWO_KINDS
        )
    return [sources, targets], has_header, width


def _are_names(fields: list[str]) -> bool:
    """Whether a margin of a rectangle holds words or ids. Of a square, the shape tells."""
    are_ids = all(map(str.isdecimal, fields)) and len(set(fields)) == len(fields)
    return any(x not in ("0", "1") if are_ids else not is_number(x or "0") for x in fields)


def _holds_distances(block: np.ndarray) -> bool:
    """Whether unequal entries, all but the diagonal positive, keep the triangle inequality."""
    others = block[~np.eye(len(block), dtype=bool)]
    if len(block) < 4 or block.diagonal().any() or not 0 < others.min() < others.max():
        return False
    block = block / others.max()
    # With room for entries that were rounded.
    return bool((block[:, None, :] <= block[:, :, None] + block + 0.05).all())
