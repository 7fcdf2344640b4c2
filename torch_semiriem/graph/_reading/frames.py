"""From a DataFrame, an array or a list of rows to columns, and by their roles to edges."""

import sys
from collections.abc import Iterator
from typing import Any

from torch_semiriem.graph._reading.columns import SAMPLE_FIELDS, Column, EdgeTable
from torch_semiriem.graph._reading.evidence import DOUBT, for_triples
from torch_semiriem.graph._reading.options import ReadOptions
from torch_semiriem.graph._reading.roles import roles_of


def is_frame(data: Any) -> bool:
    """Whether `data` is a DataFrame, which can only exist once pandas is loaded."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame)


def edges_in(data: Any, options: ReadOptions) -> Iterator[tuple[Any, ...]]:
    """Return the (source, target) or (source, target, weight) of each row, with None for a gap."""
    header = None
    if is_frame(data):
        values = [data.iloc[:, index] for index in range(data.shape[1])]
        if list(data.columns) != list(range(len(values))):
            header = list(map(str, data.columns))
        _check_numbers(list(data.columns), options)
    elif isinstance(data, list | tuple | Iterator) or hasattr(data, "tolist"):
        values = _transposed(data)
    else:
        raise TypeError(
            f"columns= is for a DataFrame, an array or a list of rows, got {type(data).__name__}"
        )
    if len(values) < 2:
        raise ValueError(f"edges need two columns, the source and the target, got {len(values)}")
    height = max(SAMPLE_FIELDS // len(values), len(values) + 1)
    samples = (_listed(column, height) for column in values)
    columns = [Column("" if x is None else str(x) for x in sample) for sample in samples]
    roles = roles_of(EdgeTable(columns, header, None), options)
    return zip(*(_listed(values[role]) for role in roles), strict=True)


def may_be_triples(rows: list[Any]) -> bool:
    """Whether rows of three look like source, type and target."""
    return for_triples(*(Column(map(str, values)) for values in _transposed(rows))) >= DOUBT


def _transposed(data: Any) -> list[Any]:
    rows = [row.tolist() if hasattr(row, "tolist") else row for row in data]
    for index, row in enumerate(rows):
        if not isinstance(row, tuple | list) or len(row) != len(rows[0]):
            raise TypeError(f"item {index} is {row!r:.80}; columns= needs rows of one length")
    return list(zip(*rows, strict=True))


def _listed(column: Any, height: int | None = None) -> list[Any]:
    if isinstance(column, tuple):
        return list(column[:height])
    column = column.iloc[:height]
    return [None if gap else x for x, gap in zip(column.tolist(), column.isna(), strict=True)]


def _check_numbers(labels: list[Any], options: ReadOptions) -> None:
    """Warn where pandas would take the numbers in `columns` for the labels of other columns."""
    given = list(options.columns or ())
    are_labels = all(isinstance(number, int) and number in labels for number in given)
    if are_labels and any(labels.index(number) + 1 != number for number in given):
        options.warnings.append(
            f"columns={tuple(given)} counts from 1, and does not mean the frame's columns with "
            f"those labels; for them, pass frame[{given}]"
        )
