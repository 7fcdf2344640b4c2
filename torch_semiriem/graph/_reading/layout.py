"""Where a table's edges start, and which columns hold them, judged by its first rows."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from torch_semiriem.graph._reading import headings
from torch_semiriem.graph._reading.options import SPACES, Options, option, shown
from torch_semiriem.graph._reading.rows import Dialect, Row, commonest
from torch_semiriem.graph._reading.weights import is_number

# Titles and export details take no more rows than this.
_MAX_PREAMBLE = 20
# A column that counts up for this long is no accident.
_LONG_COUNT = 20
_MISSING = re.compile(r"(?i)#?n/?a|null|none|[-?]|#\w+(/0)?[!?]|.*(?<![\w.])\d.*")
_ID = re.compile(r"(?!0\d)-?\d[\d.e+]*")

Table = list[list[str]]


class Layout(NamedTuple):
    """The first edge's row, the fields a row, the source, target and any weight, and the header."""

    start: int
    width: int
    columns: tuple[int, ...]
    header: list[str] | None


def layout_of(sample: list[Row], comments: list[Row], dialect: Dialect, options: Options) -> Layout:
    """Detect the layout from the first rows, and from the comments among them."""
    table = [[field.strip() for field in fields] for _, fields in sample]
    start, header = _find_header(table, dialect.delimiter == SPACES, options)
    if header is None and options.header is not False:
        above = [fields for number, fields in comments if number < sample[0][0]]
        header = _commented_header(above, len(table[-1]), options)
    if header is None and options.header:
        start, header = start + 1, table[start]
    if start == len(table):
        raise ValueError(
            f"there are no edges below the header on line {sample[-1][0]}; if that line is an "
            f"edge, pass {option('header', False)}"
        )
    if start and header is None:
        options.warnings.append(
            f"line {sample[0][0]} ({shown(dialect.delimiter.join(table[0]))}) was skipped as a "
            f"title; {option('skip', sample[start - 1][0])} says so without this warning"
        )

    body, line = table[start:], sample[start][0]
    width, _ = commonest(map(len, body))
    if header is not None:
        if width == len(header) + 1 and _has_row_names(body, header, dialect):
            header = ["", *header]
        width = len(header)
    body = [row for row in body if len(row) == width]
    if options.columns is not None:
        columns = _given_columns(options.columns, header, width, line)
    elif dialect.has_attributes:
        width, columns = 3, (0, 1, 2)
    else:
        _refuse_matrix(body, header, line)
        columns = _find_columns(body, header, width, line, options)
    return Layout(start, max(width, 2), columns, header)


def _find_header(table: Table, is_spaced: bool, options: Options) -> tuple[int, list[str] | None]:
    """Return the first row below any titles and header, and the header."""
    width, _ = commonest(len(row) for row in table if sum(map(bool, row)) > 1)
    first, header_row = None, None
    for index, row in enumerate(table[:_MAX_PREAMBLE]):
        below = table[index + 1 :]
        names = {field for other in below if other != row for field in other if field}
        fits = len(row) == width and sum(map(bool, row)) > 1
        if options.header is not False:
            # A wider row may be a title, as in "Links from A to B".
            may_head = len(row) in (width - 1, width) or (len(row) > width and not is_spaced)
            if _names_columns(row, options) or (may_head and headings.sure_ends(row)):
                return index + 1, row
            is_first = first is None and fits
            # Of a header in two rows, the lower one counts.
            if may_head and _is_unlike_edges(row, below, names, is_first):
                header_row = index
        if first is None and (fits or not below or not row[0] or row[0] in names):
            first = index
        # A row that shares a node with a later one is an edge, and no header comes below edges.
        if not names.isdisjoint(row[: 2 if fits else 1]):
            break
    return (first or 0, None) if header_row is None else (header_row + 1, table[header_row])


def _names_columns(row: list[str], options: Options) -> bool:
    wanted = {headings.plain(name) for name in options.columns or () if isinstance(name, str)}
    return bool(wanted) and wanted <= set(map(headings.plain, row))


def _is_unlike_edges(row: list[str], below: Table, names: set[str], is_first: bool) -> bool:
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
        if field and not _MISSING.fullmatch(field) and _holds_numbers(below, column)
    )
    # 007 is a name, and so may stand below other names.
    tops_ids = all(_ID.fullmatch(field) for other in below for field in other[:2] if field)
    return tops_weights or not row[0] or (is_new and (tops_ids or headings.are_nouns(row[:2])))


def _shape(name: str) -> str:
    """Return what "gene1" has in common with "gene27", and "u" with "w"."""
    return re.sub(r"\d+", "0", re.sub(r"(?<![^\W\d_])[^\W\d_]$|(?<=[a-z])[A-Z]$", "*", name))


def _holds_numbers(rows: Table, column: int) -> bool:
    fields = [row[column] for row in rows if column < len(row) and row[column]]
    return sum(map(is_number, fields)) > 0.9 * len(fields) - (len(fields) > 2)


def _commented_header(comments: Table, width: int, options: Options) -> list[str] | None:
    """Return the last comment above the table if it names the columns, as SNAP's does."""
    if not comments:
        return None
    first, *others = (field.strip() for field in comments[-1])
    row = [first.lstrip(options.comment_marks + " "), *others]
    row = row[1:] if len(row) > width and not row[0] else row
    is_header = headings.likely_ends(row) or _names_columns(row, options)
    return row if is_header and len(row) == width and all(len(x.split()) < 3 for x in row) else None


def _has_row_names(body: Table, header: list[str], dialect: Dialect) -> bool:
    """Whether the rows start with a number that has no heading, as R's `write.table` has it."""
    labels = [row[0] for row in body]
    if dialect.delimiter == SPACES or headings.weight_column(header) is None:
        return all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)
    # A decimal comma would also add a field.
    return labels == [str(row + 1) for row in range(len(body))] and all(row[-1] for row in body)


def _given_columns(
    given: Sequence[str | int], header: list[str] | None, width: int, line: int
) -> tuple[int, ...]:
    columns = []
    for column in given:
        if isinstance(column, str):
            plain = [headings.plain(heading) for heading in header or ()]
            if header is None or headings.plain(column) not in plain:
                found = f"the header has {shown(', '.join(header))}" if header else "no row has it"
                raise ValueError(f"there is no column {column!r} above line {line}: {found}")
            exact = column in header
            columns.append(header.index(column) if exact else plain.index(headings.plain(column)))
        elif column > width:
            raise ValueError(f"there is no column {column}: line {line} has {width}")
        else:
            columns.append(column - 1)
    if len(set(columns)) < len(columns):
        raise ValueError(f"columns must differ, got {list(given)!r}")
    return tuple(columns)


def _refuse_matrix(body: Table, header: list[str] | None, line: int) -> None:
    if len(body) < 3 or len(body[0]) < 4:
        return
    labels = [row[0] for row in body]
    is_labelled = header is not None and header[1 : len(body) + 1] == labels
    is_bare = len(body) <= len(body[0]) and all(
        re.fullmatch(r"0(\.0*)?(e\+00)?", row[index]) for index, row in enumerate(body)
    )
    if is_labelled or is_bare:
        raise ValueError(
            f"from line {line} on, this looks like an adjacency matrix; pass it to as_graph as a "
            f"SciPy sparse matrix, or if these are edges, pass {option('columns', '1,2')}"
        )


def _find_columns(
    body: Table, header: list[str] | None, width: int, line: int, options: Options
) -> tuple[int, ...]:
    if width <= 2:
        return (header and headings.likely_ends(header)) or (0, 1)
    if header is None or all(re.fullmatch(r"(?i)(v|x|col|column)?\d*", name) for name in header):
        first = 1 if header and not header[0] else 0
        return _unnamed_columns([row[first:] for row in body], first, line)

    ends = headings.likely_ends(header)
    weight = headings.weight_column(header, ends or ())
    if ends is None:
        free = [column for column in range(width) if column != weight and header[column]]
        if len(free) > 2:
            free = [column for column in free if not headings.numbers_rows(header[column])]
        rest = [[row[column] for column in free] for row in body]
        has_numbers = [_holds_numbers(body, column) for column in free]
        is_plain = len(free) == 2 or has_numbers == [False, False, True]
        if len(free) < 2 or not (is_plain or _starts_with_ends(rest)):
            raise ValueError(
                f"the header above line {line} ({shown(', '.join(header))}) does not say which "
                f"columns are the source and the target; pass them, as in "
                f"{option('columns', '1,2')}, with any weight third"
            )
        ends = free[0], free[1]
    if weight is not None:
        return (*ends, weight)
    for column, heading in enumerate(header):
        if (
            column not in ends
            and not headings.is_no_weight(heading)
            and _holds_numbers(body, column)
        ):
            both = f"{ends[0] + 1},{ends[1] + 1}"
            options.warnings.append(
                f"the numbers under {shown(heading)} were left out; if they are weights, pass "
                f"{option('columns', f'{both},{column + 1}')}, and if not, {both!r}"
            )
            break
    return ends


def _unnamed_columns(body: Table, first: int, line: int) -> tuple[int, ...]:
    """Take source, target and weight in this order from column `first`, if the values allow it."""
    if not body or len(body[0]) < 3 or not any(row[2] for row in body):
        return first, first + 1
    if any(is_number(row[2]) for row in body):
        if not _counts_rows(body):
            return first, first + 1, first + 2
    elif _starts_with_ends(body):
        return first, first + 1
    raise ValueError(
        f"line {line} ({shown(', '.join(body[0]))}) has {len(body[0])} fields, and no header says "
        f"which are the source and the target; pass them, as in {option('columns', '1,2')} or "
        "'2,3', with any weight third"
    )


def _counts_rows(body: Table) -> bool:
    """Whether the first column could be row numbers, and the third a node."""
    labels, counts = [row[0] for row in body], [str(row) for row in range(len(body) + 2)]
    is_path = [row[1] for row in body[:-1]] == labels[1:]
    return (
        len(body) >= _LONG_COUNT
        and labels in (counts[:-2], counts[1:-1])
        and not is_path
        and all(row[2].isdecimal() for row in body)
    )


def _starts_with_ends(body: Table) -> bool:
    """Whether the first two columns share more values than either does with a later one."""
    if not body:
        return False
    source, target, *others = (set(column) for column in zip(*body, strict=True))
    rivals = (len(end & other) for end in (source, target) for other in others)
    return len(source & target) > max(rivals)
