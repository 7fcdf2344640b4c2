"""What an edge list says of itself above its edges: KONECT's banner, and counts."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_semiriem.graph._reading.options import ReadOptions, option
from torch_semiriem.graph._reading.rows import Row

_BANNER = re.compile(r"%\s*(a?sym|bip)(\s+\w*(weighted|positive|signed|rating|dynamic|multi)\w*)?")
_COUNTS = re.compile(r"%((?:\s+\d{1,18}){3})")
_NAMED_COUNTS = re.compile(r"(?i)#\s*nodes:\s*\d+,?\s+edges:\s*(\d{1,18})")
_COUNT = re.compile(r"\d{1,18}")


class Declared(NamedTuple):
    """KONECT's "sym", "asym" or "bip"; counts, of which one is the edges'; and where they stand."""

    kind: str | None = None
    counts: Sequence[int] = ()
    line: int = 0
    is_a_row: bool = False


def declared_in(comments: list[Row], sample: list[Row]) -> Declared:
    """Read a number alone in the first row, or the comments above it, as of KONECT and SNAP."""
    first, fields = sample[0]
    if len(fields) == 1 and _COUNT.fullmatch(fields[0].strip()) and sample[1:]:
        return Declared(None, [int(fields[0])], first, is_a_row=True)
    kind = None
    for line, fields in comments:
        text = " ".join(fields).strip()
        if line > first:
            break
        if banner := _BANNER.fullmatch(text):
            kind = banner[1]
        elif counts := (kind and _COUNTS.fullmatch(text)) or _NAMED_COUNTS.fullmatch(text):
            return Declared(kind, list(map(int, counts[1].split())), line)
    return Declared(kind)


def check_count(line: int, counts: Sequence[int], listed: int, options: ReadOptions) -> None:
    """Warn unless a declared count is that of the edges, which may be listed both ways."""
    if counts and listed not in counts and listed / 2 not in counts:
        options.warnings.append(
            f"line {line} declares {counts[0]:,} edges, but {listed:,} are listed; if the file "
            "was cut short, fetch it again, and otherwise fix or delete that count"
        )


def check_first_row(row: Row, edges: np.ndarray, names: list[str], options: ReadOptions) -> None:
    """Warn of a first edge that could be the counts of the nodes and of the other edges."""
    line, (size, *others) = row[0], map(str.strip, row[1])
    count = str(len(edges) - 1)
    is_path = len(edges) < 3 or edges[0, 1] == edges[1, 0]
    if is_path or others not in ([count], [size, count]) or not all(map(_COUNT.fullmatch, names)):
        return
    highest = max(int(names[node]) for node in np.unique(edges[1:]))
    if size in (str(highest), str(highest + 1)):
        options.warnings.append(
            f"line {line} was taken as an edge; if it counts the nodes and the edges, pass "
            f"{option('skip', line)}, or for lists of neighbours {option('format', 'metis')}. "
            f"{option('header', False)} says that it is an edge"
        )
