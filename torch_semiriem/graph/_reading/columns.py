"""From the first rows of a table to its columns: their headings, and what they hold."""

import functools
import re
from collections import Counter
from typing import NamedTuple

from torch_semiriem.graph._reading import headings
from torch_semiriem.graph._reading.options import SPACES, ReadOptions, option, shown
from torch_semiriem.graph._reading.rows import SAMPLE_ROWS, Dialect, Row, commonest
from torch_semiriem.graph._reading.weights import is_number, number_in

# The roles of the columns are judged by this many fields. A sorted file shows little in few rows.
SAMPLE_FIELDS = 150_000
# Titles and export details take no more rows than this.
_MAX_PREAMBLE = 20
# A message shows so many columns.
_MAX_SHOWN = 12
_MISSING = re.compile(r"(?i)#?n/?a|null|none|[-?]|#\w+(/0)?[!?]|.*(?<![\w.])\d.*")
_ID = re.compile(r"(?!0\d)-?\d[\d.e+]*")

Cells = list[list[str]]


class Column(tuple[str, ...]):
    """The first values of a column, as text."""

    @functools.cached_property
    def names(self) -> set[str]:
        """The distinct values that are filled in."""
        return set(self) - {""}

    @functools.cached_property
    def holds_numbers(self) -> bool:
        """Whether nearly all that is filled in is a number."""
        counts = Counter(filter(None, self))
        numbers = sum(count for value, count in counts.items() if is_number(value))
        return numbers > 0.9 * counts.total() - (counts.total() > 2)

    @functools.cached_property
    def whole_numbers(self) -> set[int]:
        """The distinct values that are whole numbers, such as 7 and 7.0."""
        return {int(x) for x in map(number_in, self.names) if x is not None and x.is_integer()}

    @property
    def holds_ids(self) -> bool:
        """Whether each value is digits alone."""
        return all(map(str.isdecimal, self))


class EdgeTable(NamedTuple):
    """Columns, their headings if they have any, and in a file the line of their first values."""

    columns: list[Column]
    header: list[str] | None
    line: int | None

    @property
    def place(self) -> str:
        """Where the values start, for a message."""
        return "the first row" if self.line is None else f"line {self.line}"

    def advice(self, *roles: int) -> str:
        """Spell the option that gives the columns at these positions their roles."""
        numbers = ",".join(str(role + 1) for role in roles)
        return f"columns={numbers!r}" if self.line is None else option("columns", numbers)

    @property
    def choices(self) -> str:
        """Show the columns, and leave their roles to the user: our choice would be a guess."""
        flag = "" if self.line is None else " (--columns)"
        return f"name the source, the target and any weight in columns={flag}, among " + ", ".join(
            self.name(at) + "".join(f" with {shown(value)}" for value in column[:1])
            for at, column in enumerate(self.columns[:_MAX_SHOWN])
        )

    def name(self, at: int) -> str:
        return f"column {at + 1}" + (f" ({shown(self.header[at])})" if self.header else "")


def table_of(
    sample: list[Row], comments: list[Row], dialect: Dialect, options: ReadOptions
) -> EdgeTable:
    """Find the columns below any titles and header, which may be among the comments."""
    cells = [[field.strip() for field in fields] for _, fields in sample]
    start, header = _find_header(cells[:SAMPLE_ROWS], dialect.delimiter == SPACES, options)
    above = [row for row in comments if row[0] < sample[0][0]]
    header_line = sample[start - 1][0] if header else above[-1][0] if above else None
    if header is None and options.header is not False and above:
        header = _commented_header(above[-1][1], len(cells[:SAMPLE_ROWS][-1]), options)
    if header is None and options.header:
        start, header, header_line = start + 1, cells[start], sample[start][0]
    if start == len(cells):
        raise ValueError(
            f"there are no edges below the header on line {sample[-1][0]}; if that line is an "
            f"edge, pass {option('header', False)}"
        )
    if start and header is None:
        options.warnings.append(
            f"line {sample[0][0]} ({shown(dialect.delimiter.join(cells[0]))}) was skipped as a "
            f"title; {option('skip', sample[start - 1][0])} says so without this warning"
        )

    options.summary = f"header on line {header_line}" if header else "no header"
    body, line = cells[start:], sample[start][0]
    width, _ = commonest(map(len, body[:SAMPLE_ROWS]))
    if header is not None and width == len(header) + 1 and _has_row_names(body, header, dialect):
        header = ["", *header]
    width = width if header is None else len(header)
    body = [row for row in body if len(row) == width]
    return EdgeTable([Column(row[index] for row in body) for index in range(width)], header, line)


def _find_header(
    cells: Cells, is_spaced: bool, options: ReadOptions
) -> tuple[int, list[str] | None]:
    """Return the first row below any titles and header, and the header."""
    width, _ = commonest(len(row) for row in cells if sum(map(bool, row)) > 1)
    first, header_row = None, None
    for index, row in enumerate(cells[:_MAX_PREAMBLE]):
        below = cells[index + 1 :]
        names = {field for other in below if other != row for field in other if field}
        fits = len(row) == width and sum(map(bool, row)) > 1
        if options.header is not False:
            # A wider row may be a title, as in "Links from A to B".
            may_head = len(row) in (width - 1, width) or (len(row) > width and not is_spaced)
            if _names_columns(row, options) or (may_head and headings.is_sure(row)):
                return index + 1, row
            # Of a header in two rows the lower one counts. The upper one's cells span columns.
            upper = cells[index - 1] if header_row == index - 1 else []
            is_first = fits and (first is None or "" in upper[1:] or len(set(upper)) < len(upper))
            if may_head and _is_unlike_edges(row, below, names, is_first):
                header_row = index
        if first is None and (fits or not below or not row[0] or row[0] in names):
            first = index
        # A row that shares a node with a later one is an edge, and no header comes below edges.
        if not names.isdisjoint(row[: 2 if fits else 1]):
            break
    return (first or 0, None) if header_row is None else (header_row + 1, cells[header_row])


def _names_columns(row: list[str], options: ReadOptions) -> bool:
    wanted = {headings.plain(name) for name in options.columns or () if isinstance(name, str)}
    return bool(wanted) and wanted <= set(map(headings.plain, row))


def _is_unlike_edges(row: list[str], below: Cells, names: set[str], is_first: bool) -> bool:
    """Whether `row` is a header by its contrast with the rows below, whose fields are `names`."""
    filled = [field for field in row if field]
    if not below or len(filled) < 2:
        return False
    if is_first and filled == [str(column) for column in range(len(filled))]:
        # What pandas writes for columns without names.
        has_names = not any(is_number(field) for other in below for field in other[:2])
        has_floats = len(row) == 3 and all("." in other[-1] for other in below)
        return not row[0] or has_names or has_floats
    if any(map(is_number, filled)):
        return False
    ends = headings.likely_ends(row)
    if ends and {_shape(row[end]) for end in ends}.isdisjoint(map(_shape, names)):
        return True
    if not is_first:
        return False
    is_new = names.isdisjoint(filled)
    tops_weights = any(
        (is_new and column > 1) or headings.weight_column([field]) == 0
        for column, field in enumerate(row)
        if field and not _MISSING.fullmatch(field)
        if Column(other[column] for other in below if column < len(other)).holds_numbers
    )
    # 007 is a name, and so may stand below other names.
    tops_ids = all(_ID.fullmatch(field) for other in below for field in other[:2] if field)
    are_known = headings.are_nouns(row[:2]) or headings.lack_an_end(row, [0, 1])
    return tops_weights or not row[0] or (is_new and (tops_ids or are_known))


def _shape(name: str) -> str:
    """Return what "gene1" has in common with "gene27", and "u" with "w"."""
    return re.sub(r"\d+", "0", re.sub(r"(?<![^\W\d_])[^\W\d_]$|(?<=[a-z])[A-Z]$", "*", name))


def _commented_header(comment: list[str], width: int, options: ReadOptions) -> list[str] | None:
    """Return the last comment above the table if it names the columns, as SNAP's does."""
    first, *others = (field.strip() for field in comment)
    row = [first.lstrip(options.comment_marks + " "), *others]
    row = row[1:] if len(row) > width and not row[0] else row
    # A sentence with one comma has two fields.
    is_prose = width < 3 and any(len(heading.split()) > 2 for heading in row)
    is_header = (headings.likely_ends(row) and not is_prose) or _names_columns(row, options)
    return row if is_header and len(row) == width else None


def _has_row_names(body: Cells, header: list[str], dialect: Dialect) -> bool:
    """Whether the rows start with a number that has no heading, as R's `write.table` has it."""
    labels = [row[0] for row in body]
    if dialect.delimiter == SPACES or headings.weight_column(header) is None:
        return all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)
    # A decimal comma would also add a field.
    return labels == [str(row + 1) for row in range(len(body))] and all(row[-1] for row in body)
