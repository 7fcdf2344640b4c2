"""From columns to their roles: which hold the sources, the targets and the weights.

The caller's word goes first, and then that of the headings. What is left is a guess, which the
values must bear out.
"""

import operator
import re
from collections.abc import Sequence

from torch_semiriem.graph._reading import evidence, headings
from torch_semiriem.graph._reading.columns import EdgeTable
from torch_semiriem.graph._reading.options import ReadOptions, option, shown
from torch_semiriem.graph._reading.weights import CLOSENESS, is_number

Roles = tuple[int, ...]


def roles_of(table: EdgeTable, options: ReadOptions) -> Roles:
    """Return the positions of the source, the target and any weight."""
    roles = _given(options.columns, table) if options.columns else _found(table, options)
    if table.header and options.bipartite is None:
        one, other = (table.columns[at] for at in roles[:2])
        pair = [table.header[at] for at in roles[:2]]
        are_ids = any(map(headings.has_a_noun, pair)) or any(map(operator.eq, one, other))
        shared = sorted(filter(str.isdecimal, one.names & other.names))
        if shared and are_ids and headings.are_unrelated(pair):
            options.warnings.append(
                f"{shown(shared[0])} is taken for one node under {shown(pair[0])} and under "
                f"{shown(pair[1])}; if those are different kinds of node, pass "
                f"{option('bipartite', True)}, and if not, {option('bipartite', False)}"
            )
    return roles


def _found(table: EdgeTable, options: ReadOptions) -> Roles:
    header = table.header
    if not (header and headings.named_ends(header)) and evidence.is_matrix(table.columns, header):
        way = "scipy.sparse.csr_array(matrix)" if table.line is None else option("format", "matrix")
        raise ValueError(
            f"from {table.place} on, this looks like an adjacency matrix; pass {way}. {CLOSENESS}. "
            f"If these are edges, {table.choices}"
        )
    if header is None or all(re.fullmatch(r"(?i)(v|x|col|column)?\d*", name) for name in header):
        first = 1 if header and len(header) > 2 and not header[0] else 0
        return _by_values(table, range(first, len(table.columns)), options)
    return _by_headings(table, header, options)


def without_types(table: EdgeTable, triple: Roles, options: ReadOptions) -> Roles:
    """Return the ends of a (source, target, type), and say if several types become one."""
    ends, types = triple[:2], table.columns[triple[2]]
    if len(types.names) > 1:
        or_weights = f"; if they are weights, pass {table.advice(*triple)}"
        options.warnings.append(
            f"column {triple[2] + 1} was taken for types of edge, such as {shown(types[0])}, and "
            f"they were merged; {table.advice(*ends)} says so without this warning"
            + (or_weights if types.holds_numbers else "")
        )
    return ends


def _given(given: Sequence[str | int], table: EdgeTable) -> Roles:
    header, width = table.header, len(table.columns)
    plain, roles = [headings.plain(heading) for heading in header or ()], []
    for column in given:
        if isinstance(column, str):
            if header is None or headings.plain(column) not in plain:
                found = f"the header has {shown(', '.join(header))}" if header else "no row has it"
                raise ValueError(f"there is no column {column!r} above {table.place}: {found}")
            exact = column in header
            roles.append(header.index(column) if exact else plain.index(headings.plain(column)))
        elif column > width:
            raise ValueError(f"there is no column {column}: {table.place} has {width}")
        else:
            roles.append(column - 1)
    if len(set(roles)) < len(roles):
        raise ValueError(f"columns must differ, got {list(given)!r}")
    return tuple(roles)


def _by_headings(table: EdgeTable, header: list[str], options: ReadOptions) -> Roles:
    columns = table.columns
    ends: Roles | None = headings.likely_ends(header)
    triple = None if ends else headings.triple(header)
    if triple:
        ends = without_types(table, triple, options)
    gaps = [at for at in range(1, len(header) - 1) if not header[at] and columns[at].names]
    if gaps and not headings.is_sure(header):
        raise ValueError(
            f"above {table.place}, column {gaps[0] + 1} has no heading; if more headings follow, "
            f"skip the first row with skip= (--skip), and otherwise {table.choices}"
        )
    weight = headings.weight_column(header, ends or ())
    # "score" or "value" may head other things, so there the values have a say.
    are_nodes = len(columns) == 2 and not columns[0].names.isdisjoint(columns[1].names)
    is_sure = weight is not None and (
        "weight" in headings.plain(header[weight])
        or (columns[weight].holds_numbers and not are_nodes)
    )
    if ends is None:
        free = [index for index, heading in enumerate(header) if heading and index != weight]
        if len(header) == 2 and not is_sure:
            free = [0, 1]
        if len(free) > 2:
            free = [index for index in free if not _marks_rows(table, header[index], index)]
        if len(free) < 2 or headings.lack_an_end(header, free[:2], weight):
            raise ValueError(
                f"the header above {table.place} lacks a source or a target; add that column, or "
                + table.choices
            )
        numeric = [columns[index].holds_numbers for index in free]
        is_plain = numeric == [False, False, True]
        if options.bipartite and all(numeric[2:]):  # Two kinds of node share no names to go by.
            is_plain = not any(headings.has_a_noun(header[index]) for index in free[2:])
        ends = (free[0], free[1]) if len(free) == 2 or is_plain else _ends(table, free, options)
    if weight is not None and is_sure:
        return (*ends, weight)
    _check_left_out(table, triple or ends, options, weight)
    return ends


def _marks_rows(table: EdgeTable, heading: str, index: int) -> bool:
    """Whether a column is headed as row numbers are, and shares no word with the next one."""
    if not headings.ROW_NUMBERS.fullmatch(headings.plain(heading)):
        return False
    column, *later = table.columns[index:]
    return not later or all(map(is_number, column.names & later[0].names))


def _by_values(table: EdgeTable, free: range, options: ReadOptions) -> Roles:
    """Take source, target and weight in this order, if the values allow it."""
    columns = [table.columns[index] for index in free]
    if len(columns) < 3 or not columns[2].names:
        return free.start, free.start + 1
    if evidence.are_neighbour_lists(columns):
        raise ValueError(
            f"from {table.place} on, each row looks like a node and its neighbours; pass "
            f"{option('format', 'adjlist')}, or if these are edges, {table.choices}"
        )
    if not any(map(is_number, columns[2].names)):
        return _ends(table, free, options)
    (first, middle, last), three = free[:3], columns[:3]
    as_triples, as_numbered = evidence.for_triples(*three), evidence.for_row_numbers(*three)
    odds = max(as_triples, as_numbered)
    if odds < evidence.DOUBT:
        return first, middle, last
    other, ends = (middle, (first, last)) if odds == as_triples else (first, (middle, last))
    kind = "types of edge" if other == middle else "row numbers, times or tags"
    doubt = f"from {table.place} on, column {other + 1} may hold {kind}"
    # Words between numbers are types sooner than nodes. Numbers alone are for the user to settle.
    has_types = other == middle and not (three[1].holds_numbers and three[2].holds_numbers)
    if odds < evidence.PROOF:
        taken = "the targets" if has_types else "weights"
        options.warnings.append(
            f"{doubt}; if so, pass {table.advice(*ends)}, and if column {last + 1} holds weights, "
            f"{table.advice(first, middle, last)}. Column {last + 1} was taken for {taken}"
        )
        return ends if has_types else (first, middle, last)
    if has_types:
        return _of_triples(table, free, options)
    raise ValueError(f"{doubt}; {table.choices}")


def _ends(table: EdgeTable, free: Sequence[int], options: ReadOptions) -> Roles:
    """Return the first two columns, or those of triples, if they share the most names."""
    first, middle, last, *_ = columns = [table.columns[index] for index in free]
    rivals = (len(end.names & other.names) for end in columns[:2] for other in columns[2:])
    if len(first.names & middle.names) > max(rivals):
        return free[0], free[1]
    has_text = not (middle.holds_numbers and last.holds_numbers)
    if has_text and evidence.for_triples(first, middle, last) >= evidence.DOUBT:
        return _of_triples(table, free, options)
    raise ValueError(f"from {table.place} on, the ends of the edges are unclear; {table.choices}")


def _of_triples(table: EdgeTable, free: Sequence[int], options: ReadOptions) -> Roles:
    first, middle, last, *others = free
    for index in others:
        if evidence.for_ends(table.columns[first], table.columns[index]) >= evidence.PROOF:
            raise ValueError(
                f"from {table.place} on, column {index + 1} holds nodes too; if each row is a "
                f"source, a type and its targets, pass {option('format', 'sif')}, and otherwise "
                + table.choices
            )
    if table.header is None:
        _check_left_out(table, (first, last, middle), options)
    return without_types(table, (first, last, middle), options)


def _check_left_out(
    table: EdgeTable, taken: Roles, options: ReadOptions, headed: int | None = None
) -> None:
    """Warn of the first column that could be weights: of numbers, or `headed` so and with some."""
    header = table.header or []
    others = headings.no_weights(header).union(taken)
    for index, column in enumerate(table.columns):
        has_some = index == headed and any(map(is_number, column.names))
        if index not in others and (has_some or column.holds_numbers):
            where = f"under {shown(header[index])}" if header else f"in column {index + 1}"
            options.warnings.append(
                f"the numbers {where} were left out; if they are weights, pass "
                f"{table.advice(*taken[:2], index)}, and if not, {table.advice(*taken[:2])}"
            )
            return
